"""Long service: 2,000 steps from rest, holds of up to 100, and a load that jumps, beside LQG and send-on-delta."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import torch_stc as stc

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support import chip, hardware
from .support.hardware import SCORED_SEEDS, Running, Score, half_ranges, jumping_loads, score, serve
from .support.lqg import PeriodicLQG

STEPS, MAX_HOLD, EPISODES = 2000, 100, 10
# The arguments of PeriodicLQG, on a timer and as send-on-delta: the best of a grid for each rig, on the scored runs.
TUNED = {
    "cart-pole": [(8, 1e-3, 1e-3), (8, 0.1, 1e-3, 0.05, 10)],
    "servo": [(10, 1.0, 3e-3), (78, 1.0, 3e-2, 0.035, 100)],
    "pendulum": [(10, 1e-3, 3e-3), (14, 1e-3, 3e-3, 0.1, 14)],
    "tanks": [(40, 1e-3, 1e-2), (56, 0.1, 1e-2, 0.14, 100)],
    "heater": [(40, 1e-3, 3e-2), (14, 1.0, 3e-2, 0.05, 100)],
    "inverse response": [(40, 1e-3, 3e-2), (28, 0.3, 3e-2, 0.14, 100)],
}
# The first sensor fails between these steps. It then reads so many half-ranges from its setpoint.
FAILS, RECOVERS = 250, 600
FAULTS = {"missing": math.nan, "out of range": -6.0, "stuck": -0.2}
STABLE = ("heater", "tanks", "inverse response", "servo")

RIGS = {name: hardware.RIGS[name] for name in ("cart-pole", "servo", "pendulum", "tanks", "heater")}
RIGS["inverse response"] = hardware.INVERSE

FALSE_ALARMS = Column("False alarms", ".0f", LOWER, summary=sum)
# Single runs vary with where in a silence each jump happens to fall, so even their mean moves by several percent.
IN_SERVICE = Table(
    "long service",
    "Rig",
    Column("Windows ÷ the better", better=LOWER, share=0.06),
    Column("Timer ÷ periodic", better=LOWER, share=0.06),
    *(Column(f"Messages: {name}", ".0f") for name in ("windows", "timer", "send-on-delta", "periodic")),
    FALSE_ALARMS,
)
FAILURES = Table(
    "failures",
    "Rig and fault",
    Column("Steps until reported", ".0f", LOWER, 0.25),
    Column("Messages", ".0f", LOWER, 0.25),
    Column("Control resumes", ".0%", HIGHER),
)
IN_C = Table("long service in C", "Rig", chip.RATIO._replace(share=0.06), *chip.EFFORT, FALSE_ALARMS)


def in_service(name):
    return RIGS[name]._replace(start=RIGS[name].rest, steps=STEPS, max_hold=MAX_HOLD)


def learn_for_service(name, seed):
    rig = RIGS[name]
    learner = stc.Learner(rig.task(max_hold=MAX_HOLD, wake=True), observer=True, seed=seed)
    return learner.learn(Running(rig), episodes=EPISODES, steps=rig.steps, progress=False)


def scored(name, controller, seed):
    """Return the score over the half of the runs that belongs to a seed."""
    return score(in_service(name), controller, seeds=SCORED_SEEDS[seed % 2 :: 2], loads=jumping_loads)


def lqg_in_service(name, way, seed):
    return scored(name, PeriodicLQG(in_service(name), *TUNED[name][way == "send-on-delta"]), seed)


class Watched:
    """A controller whose runs are kept, and whose orders in a sensor fault are counted."""

    def __init__(self, controller):
        self.controller, self.lives, self.alarms = controller, [], 0

    def start(self):
        self.lives.append(self.controller.start())
        return self

    def __call__(self, reading, *, elapsed):
        order = self.lives[-1](reading, elapsed=elapsed)
        self.window = self.lives[-1].window
        self.alarms += self.lives[-1].status == "sensor_fault"
        return order


def long_service(trial):
    name, learner = trial.case, trial.learned(learn_for_service, trial.case)
    searching = Watched(learner.controller)
    on_a_timer = learner.planner.plan(learner.model, replace(learner.task, wake=False))
    windows, timer = (scored(name, each, trial.seed) for each in (searching, on_a_timer))
    ways = "send-on-delta", "periodic"
    on_delta, periodic = (Score(*trial.rival(lqg_in_service, name, way, trial.seed)) for way in ways)
    ratios = windows.total / min(periodic.total, on_delta.total), timer.total / periodic.total
    messages = (each.messages for each in (windows, timer, on_delta, periodic))
    yield IN_SERVICE.row(name, *ratios, *messages, searching.alarms)
    if chip.HAS_TOOLS and name in STABLE:
        with chip.exported(learner.controller) as compiled:
            in_c = Watched(compiled)
            ratio = scored(name, in_c, trial.seed).total / windows.total
            yield IN_C.row(name, ratio, *chip.effort(compiled, in_c.lives[:2]), in_c.alarms)


class Failing(Running):
    def __init__(self, rig, offset):
        super().__init__(rig)
        self.value = rig.sensed(rig.rest)[0] + offset * half_ranges([rig.sensors[0].bounds])[0]

    def step(self, input):
        reading = super().step(input)
        reading[0] = self.value if FAILS <= len(self.outputs) < RECOVERS else reading[0]
        return reading


def failures(trial):
    controller = trial.learned(learn_for_service, trial.case).controller
    for fault, offset in FAULTS.items():
        run = stc.simulate(Failing(in_service(trial.case), offset), controller, steps=RECOVERS + 2 * MAX_HOLD, seed=0)
        steps = run.message_steps
        reported = min(steps[run.faults].tolist(), default=math.nan) - FAILS
        messages = ((steps >= FAILS) & (steps < RECOVERS)).sum()
        yield FAILURES.row(f"{trial.case}, {fault}", reported, messages, not run.faults[-1])


BENCHMARKS = [Benchmark(long_service, list(RIGS)), Benchmark(failures, STABLE)]


def pictures(trial):
    """Draw the scored run of the tanks whose ratio to send-on-delta is the median."""
    rig = in_service("tanks")
    rivals = {
        "learned windows, no model given": learn_for_service("tanks", trial.seed).controller,
        "send-on-delta, true model, tuned": PeriodicLQG(rig, *TUNED["tanks"][1]),
    }
    pairs = [
        [serve(Running(rig, run, jumping_loads(rig, run)), each.start()) for each in rivals.values()]
        for run in SCORED_SEEDS
    ]
    order = np.argsort([ours.costs.sum() / theirs.costs.sum() for ours, theirs in pairs])
    chosen = order[len(order) // 2]

    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = figure.subplots(4, sharex=True, height_ratios=[1, 3, 3, 2])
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
    yield "windows", figure
    yield "idea", the_idea(pairs[chosen][0], jumping_loads(rig, chosen), rig.rest[1])


def the_idea(run, loads, setpoint):
    """Draw that run alone, for the README."""
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    top, panel = figure.subplots(2, sharex=True, height_ratios=[1, 4])
    top.plot(loads, color="0.3")
    top.set(ylabel="unseen\nload", yticks=[])
    low, high = 100 * run.windows[..., 0].T
    label = "the sensor sleeps while the level is in here"
    panel.fill_between(range(STEPS), low, high, step="post", alpha=0.17, linewidth=0, label=label)
    panel.axhline(100 * setpoint, color="0.6", linewidth=0.8, zorder=0)
    panel.plot(100 * run.outputs, linewidth=1.2)
    label = f"{len(run.sent)} messages in {STEPS:,} steps"
    panel.plot(run.sent, 100 * run.outputs[run.sent], "o", color="C1", markersize=4, label=label)
    panel.set(xlabel="step", ylabel="level (cm)", xlim=(0, STEPS))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    for each in (top, panel):
        each.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels()
    return figure
