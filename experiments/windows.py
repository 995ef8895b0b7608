"""Windows in long service: a picture beside send-on-delta, sensors that fail, and the exported C.

It takes the learners from experiments.field, if that has run. The C needs what experiments.chip does.
"""

import math
import tempfile

import numpy as np
from matplotlib import pyplot

import torch_stc as stc

from .field import MAX_HOLD, RIGS, STEPS, TUNED, in_service, jumping_loads, learned
from .support.common import in_parallel, parser, print_header, print_row, quietly, save
from .support.compiled import Compiled, on_cortex_m4
from .support.hardware import SCORED_SEEDS, Running, half_ranges, score, serve
from .support.lqg import PeriodicLQG

# The first sensor fails between these steps. It then reads so many half-ranges from its setpoint.
FAILS, RECOVERS = 250, 600
FAULTS = {"missing": math.nan, "out of range": -6.0, "stuck": -0.2}
STABLE = ("heater", "tanks", "inverse response", "servo")


class Failing(Running):
    def __init__(self, rig, offset):
        super().__init__(rig)
        self.value = rig.sensed(rig.rest)[0] + offset * half_ranges([rig.sensors[0].bounds])[0]

    def step(self, input):
        reading = super().step(input)
        reading[0] = self.value if FAILS <= len(self.outputs) < RECOVERS else reading[0]
        return reading


def faults(name, seed, folder):
    """Return, for each fault, the steps until it is reported and the messages while it lasts."""
    controller, cells = learned(name, seed, folder).controller, []
    for offset in FAULTS.values():
        with quietly():
            run = stc.simulate(Failing(in_service(name), offset), controller, steps=RECOVERS + 2 * MAX_HOLD, seed=0)
        steps = run.message_steps
        messages = int(((steps >= FAILS) & (steps < RECOVERS)).sum())
        cells.append(f"{int(steps[run.faults][0]) - FAILS}, {messages}" + ", never back" * bool(run.faults[-1]))
    return cells


def on_the_chip(name, seed, folder):
    """Return the compiled total over the search's, the false alarms of both, the instructions and the flash."""
    rig, controller = in_service(name), learned(name, seed, folder).controller
    with tempfile.TemporaryDirectory() as build:
        compiled = Compiled(controller.export_c(build, name="chip"), "chip")
        watched = [_Watched(compiled), _Watched(controller)]
        totals = [score(rig, each, loads=jumping_loads).total for each in watched]
        runs = [on_cortex_m4(build, "chip", live.calls)[1:] for live in watched[0].lives[:3]]
    instructions, flash = max(each.max() for each, _ in runs), min(size for _, size in runs)
    alarms = sum(each.alarms for each in watched)
    return f"{totals[0] / totals[1]:.3f}", f"{instructions:,.0f}", f"{flash / 1e3:.0f}", alarms


class _Watched:
    """A controller whose runs are kept, and whose orders in a sensor fault are counted."""

    def __init__(self, controller):
        self.controller, self.lives, self.alarms = controller, [], 0

    def start(self):
        self.lives.append(self.controller.start())
        return self

    def __call__(self, reading, *, elapsed):
        order = self.lives[-1](reading, elapsed=elapsed)
        self.window, self.alarms = self.lives[-1].window, self.alarms + (self.lives[-1].status != "ok")
        return order


def picture(seed, folder):
    """Draw the scored run of the tanks whose ratio to send-on-delta is the median."""
    rig = in_service("tanks")
    rivals = {
        "learned windows, no model given": learned("tanks", seed, folder).controller,
        "send-on-delta, true model, tuned": PeriodicLQG(rig, *TUNED["tanks"][1]),
    }
    pairs = [
        [serve(Running(rig, run, jumping_loads(rig, run)), each.start()) for each in rivals.values()]
        for run in SCORED_SEEDS
    ]
    order = np.argsort([ours.costs.sum() / theirs.costs.sum() for ours, theirs in pairs])
    chosen = order[len(order) // 2]

    figure, axes = pyplot.subplots(4, figsize=(9, 7), sharex=True, layout="constrained", height_ratios=[1, 3, 3, 2])
    axes[0].plot(jumping_loads(rig, chosen), color="0.3")
    axes[0].set_ylabel("load\n(l/min)")
    axes[2].sharey(axes[1])
    for index, (name, run) in enumerate(zip(rivals, pairs[chosen], strict=True)):
        panel, color = axes[1 + index], f"C{index}"
        low, high = 100 * run.windows[..., 0].T
        panel.fill_between(range(STEPS), low, high, step="post", color=color, alpha=0.17, linewidth=0, label="window")
        panel.plot(100 * run.outputs, color=color, linewidth=1.2, label="level")
        panel.plot(run.sent, 100 * run.outputs[run.sent], "o", color=color, markersize=3.5, label="message")
        panel.axhline(100 * rig.rest[1], color="0.6", linewidth=0.8, zorder=0)
        panel.set_title(f"{name}: {len(run.sent)} messages", loc="left", color=color, fontsize=11)
        panel.set_ylabel("level (cm)")
        axes[3].plot(run.costs.cumsum(), color=color)
    axes[1].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False)
    axes[3].set(xlabel="step", ylabel="cost so far: error\nand messages", xlim=(0, STEPS))
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels()
    save(figure, folder, "windows")


def main():
    arguments = parser(__doc__, seeds=[100])
    arguments.add_argument("--rigs", nargs="+", choices=RIGS, default=list(RIGS))
    options = arguments.parse_args()
    jobs = [(name, seed, options.output) for name in options.rigs for seed in options.seeds]
    print_header("Rig", "C's total ÷ the search's", "Most instructions", "Flash (kB)", "False alarms")
    for (name, *_), cells in zip(jobs, in_parallel(on_the_chip, jobs, options.jobs), strict=True):
        print_row(name, *cells)

    jobs = [job for job in jobs if job[0] in STABLE]
    print_header("Rig", *map(str.capitalize, FAULTS))
    for (name, *_), cells in zip(jobs, in_parallel(faults, jobs, options.jobs), strict=True):
        print_row(name, *cells)
    picture(options.seeds[0], options.output)


if __name__ == "__main__":
    main()
