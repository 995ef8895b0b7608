"""Time a GPU beside one thread of the same machine's CPU, and print the manual's table."""

import argparse
import sys
import tempfile
from pathlib import Path

import torch

import torch_stc as stc

from . import benchmark
from .support import fleet
from .support.common import print_header, print_row, quietly

PLANTS = (1, 100, 1000, 10_000, 100_000)
# States, transitions and (state, input) pairs.
ROLLOUTS = ((2, 300, 1331), (2, 300, 133_100), (2, 3000, 13_310), (4, 300, 13_310))
GRID_POINTS = (11, 31)


def rollout(n, count, pairs, device):
    data, state, input = benchmark.problem(n, count, pairs, device)
    model = stc.GPDynamics.fit(data)
    return benchmark.seconds(lambda: model.rollout(state, input, benchmark.STEPS), device, 1)


def grid_plan(points, device):
    model = stc.GPDynamics.fit(benchmark.problem(2, 300, 1331, device)[0])
    planner, task = stc.GridPlanner(state_points=points), stc.plants.Pendulum().task()
    return benchmark.seconds(lambda: planner.plan(model, task), device, 1)


def episodes(device):
    plant = stc.plants.CartPole()
    start = benchmark.clock(device)
    stc.Learner(plant.task(), seed=100, device=device).learn(plant, episodes=10, progress=False)
    return benchmark.clock(device) - start


def jobs(folder):
    """Yield each row's label, its timing and the arguments before the device."""
    for n, count, pairs in ROLLOUTS:
        yield f"`rollout`: {n} states, {count:,} transitions, {pairs:,} pairs", rollout, (n, count, pairs)
    for points in GRID_POINTS:
        yield f"`GridPlanner` on {points} × {points} states", grid_plan, (points,)
    yield "10 episodes on the cart-pole", episodes, ()
    for kind in ("searching", "distilled"):
        for count in PLANTS:
            yield f"A {kind} decision, batch of {count:,}", fleet.decision_seconds, (folder / f"{kind}.pt", count)


def duration(seconds):
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--device", default="cuda")
    device = arguments.parse_args().device
    if torch.device(device).type == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no GPU, so nothing was measured")
    torch.set_num_threads(1)
    print(f"{benchmark.hardware(device)} beside {benchmark.hardware('cpu')}; torch {torch.__version__}")
    with tempfile.TemporaryDirectory() as name, quietly():
        fleet.save_controllers(Path(name))
        print_header("Work", "CPU", "GPU", "CPU ÷ GPU")
        for label, timing, sizes in jobs(Path(name)):
            here, there = (timing(*sizes, each) for each in ("cpu", device))
            print_row(label, duration(here), duration(there), f"{here / there:.2g}")


if __name__ == "__main__":
    main()
