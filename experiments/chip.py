"""Export controllers to C, run them in closed loop beside the search, and count their instructions on a Cortex-M4F.

It needs cc, arm-none-eabi-gcc and qemu-system-arm. It takes the rigs' learners from experiments.rigs, if that has run.
"""

import tempfile

import numpy as np

import torch_stc as stc

from . import limits, rigs
from .support.common import in_parallel, parser, print_header, print_row
from .support.compiled import Compiled, on_cortex_m4
from .support.hardware import RIGS, Running, score
from .support.textbook import EXAMPLES

CASES = EXAMPLES | limits.CASES
# Runs start at these shares of the way from the setpoint to the usual start.
SHARES = (1.0, 0.7, 0.4, -0.3, -0.6)


def exported(controller, folder):
    return Compiled(controller.export_c(folder, name="chip"), "chip")


def one_plant(name, seed, folder):
    """Return the compiled total over the search's, the worst breach, and the calls of one run."""
    case, task = CASES[name], CASES[name].task
    plant = case.plant()
    controller = stc.Learner(task, seed=seed).learn(plant, steps=case.steps, progress=False).controller
    compiled, starts = exported(controller, folder), [task.setpoint.lerp(task.initial_state, share) for share in SHARES]
    starts = [start for start in starts if not task.excess(start).any()]
    lives = [compiled.start() for _ in starts]
    runs = [
        [stc.simulate(plant, each, steps=case.steps, initial_state=start) for each in (live, controller)]
        for live, start in zip(lives, starts, strict=True)
    ]
    totals = np.array([[limits.total(run, task) for run in pair] for pair in runs])
    return totals, max(run.breach(task) for run, _ in runs), lives[0].calls


def one_rig(name, seed, folder, output):
    rig, path = RIGS[name], rigs.saved_as(output, name, seed)
    controller = stc.Controller.load(path) if path.exists() else rigs.learn(name, seed).controller
    compiled = exported(controller, folder)
    moved = [rig._replace(start=rig.rest + share * np.subtract(rig.start, rig.rest)) for share in SHARES[:3]]
    totals = np.array([[score(each, decider).total for decider in (compiled, controller)] for each in moved])
    live = compiled.start()
    stc.simulate(Running(rig), live, steps=rig.steps)
    return totals, 0.0, live.calls


def one_case(name, seed, output):
    with tempfile.TemporaryDirectory() as folder:
        totals, breach, calls = one_plant(name, seed, folder) if name in CASES else one_rig(name, seed, folder, output)
        _, instructions, flash = on_cortex_m4(folder, "chip", calls)
    ratio, worst = np.divide(*totals.sum(0)), np.divide(*totals.T).max()
    return f"{ratio:.3f}", f"{worst:.3f}", f"{breach:.2%}", f"{instructions.max():,.0f}", f"{flash / 1e3:.0f}"


def main():
    arguments = parser(__doc__, seeds=[100])
    arguments.add_argument("--plants", nargs="+", choices=[*CASES, *RIGS], default=[*CASES, *RIGS])
    options = arguments.parse_args()
    jobs = [(name, seed, options.output) for name in options.plants for seed in options.seeds]
    print_header("Plant", "Total ÷ the search's", "From the worst start", "Breach", "Most instructions", "Flash (kB)")
    for (name, *_), cells in zip(jobs, in_parallel(one_case, jobs, options.jobs), strict=True):
        print_row(name + " rig" * (name in RIGS), *cells)


if __name__ == "__main__":
    main()
