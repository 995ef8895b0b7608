"""Long service: 2,000 steps from rest, holds of up to 100, and a load that jumps, beside LQG and send-on-delta."""

import sys
import time
from dataclasses import replace
from multiprocessing import get_context

import numpy as np

import torch_stc as stc
from torch_stc.sweeps.job import one_thread

from . import heater
from .support import hardware
from .support.common import in_parallel, parser, peak_gigabytes, print_header, print_row, spread
from .support.hardware import Rig, Running, Sampled, Sensor, jumping_loads, score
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
LONG_HOLDS = (25, 100, 400, 1000)


def inverse_response(x, u):
    """A slow lag less a quick one, so that the reading first moves the wrong way."""
    reading, quick = x
    return [(2 * u[0] - reading - quick) / 25 - (u[0] - quick) / 4, (u[0] - quick) / 4]


INVERSE = Rig(
    Sampled(inverse_response, 1), [Sensor(0, (-1, 1), 0.01, 0.002)], [(-1.5, 1.5)],
    start=[-0.7, -0.7], rest=[0, 0], resting_input=[0], load=[0.3], steps=200,
)  # fmt: skip
RIGS = {name: hardware.RIGS[name] for name in ("cart-pole", "servo", "pendulum", "tanks", "heater")}
RIGS["inverse response"] = INVERSE


def in_service(name):
    return RIGS[name]._replace(start=RIGS[name].rest, steps=STEPS, max_hold=MAX_HOLD)


def learned(name, seed, folder):
    """Return a rig's learner, whose task has ``wake``. It is kept in the folder, for the other experiments."""
    path, rig = folder / f"field_{name}_{seed}.pt", RIGS[name]
    if not path.exists():
        learner = stc.Learner(rig.task(max_hold=MAX_HOLD, wake=True), observer=True, seed=seed)
        folder.mkdir(parents=True, exist_ok=True)
        learner.learn(Running(rig), episodes=EPISODES, steps=rig.steps, progress=False).save(path)
    return stc.Learner.load(path)


def ours(name, seed, folder):
    """Return the scores with windows and on a timer."""
    (folder / f"field_{name}_{seed}.pt").unlink(missing_ok=True)
    learner = learned(name, seed, folder)
    timer = learner.planner.plan(learner.model, replace(learner.task, wake=False))
    return [score(in_service(name), each, loads=jumping_loads) for each in (learner.controller, timer)]


def yardsticks(name):
    """Return the scores of periodic LQG and of send-on-delta."""
    rig = in_service(name)
    return [score(rig, PeriodicLQG(rig, *setting), loads=jumping_loads) for setting in TUNED[name]]


def print_scores(names, results, rivals):
    def cell(scores):
        total, messages, _ = np.median(scores, 0)
        return f"{total:.2f}, {messages:.0f}"

    print_header("Rig", "Windows ÷ the better", "Timer ÷ periodic", "Windows", "Timer", "Send-on-delta", "Periodic LQG")
    for name, scores, (periodic, on_delta) in zip(names, results, rivals, strict=True):
        windows, timer = scores.transpose(1, 0, 2)
        ratios = windows[:, 0] / min(periodic.total, on_delta.total), timer[:, 0] / periodic.total
        print_row(name, *(spread(each, ".2f") for each in ratios), *map(cell, (windows, timer, [on_delta], [periodic])))


def tclab(seed):
    """Return the error in K over the last three quarters, and the messages, on the tclab simulator."""
    learner = stc.Learner(replace(heater.TASK, max_hold=MAX_HOLD), observer=True, seed=seed)
    learner.learn(heater.Heater(), episodes=3, steps=heater.STEPS, progress=False)
    run = stc.simulate(heater.Heater(), learner.controller, steps=STEPS, seed=seed)
    return float((run.states[-3 * STEPS // 4 :] - 50).square().mean().sqrt()), run.messages


def planning_effort(path, max_hold):
    """Return the seconds of a plan, the gigabytes of the process, and the seconds of a decision."""
    with one_thread():
        learner = stc.Learner.load(path)
        task, start = replace(learner.task, max_hold=max_hold, wake=False), time.perf_counter()
        live = learner.planner.plan(learner.model, task).start()
        planned = time.perf_counter()
        live(task.setpoint)
        return planned - start, peak_gigabytes(), time.perf_counter() - planned


def main():
    arguments = parser(__doc__, seeds=[100])
    arguments.add_argument("--rigs", nargs="+", choices=RIGS, default=list(RIGS))
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    jobs = [(name, seed, options.output) for name in options.rigs for seed in options.seeds]
    results = np.reshape(list(in_parallel(ours, jobs, options.jobs)), (len(options.rigs), len(options.seeds), 2, -1))
    print_scores(options.rigs, results, in_parallel(yardsticks, zip(options.rigs), options.jobs))

    errors, messages = zip(*in_parallel(tclab, zip(options.seeds), options.jobs), strict=True)
    print(f"\ntclab: {spread(errors, '.2f')} K on {spread(messages, '.0f')} messages")

    print_header("max_hold", "Planning", "Peak memory", "A decision")
    path = options.output / f"field_{options.rigs[-1]}_{options.seeds[0]}.pt"
    for max_hold in LONG_HOLDS:
        # A spawned process would inherit this one's peak memory.
        with get_context("spawn" if sys.platform == "win32" else "forkserver").Pool(1) as fresh:
            seconds, gigabytes, decision = fresh.apply(planning_effort, (path, max_hold))
        print_row(f"{max_hold:,}", f"{seconds:.1f} s", f"{gigabytes:.2f} GB", f"{1e3 * decision:.0f} ms")


if __name__ == "__main__":
    main()
