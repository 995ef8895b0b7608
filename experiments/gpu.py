"""Check a GPU against the same machine's CPU, time it beside one thread of that, and print the manual's tables."""

import argparse
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torch_stc as stc
from tests import on_device

from . import benchmark
from .support import fleet
from .support.common import print_header, print_row, quietly

# Another rounding may flip a choice between two holds that are about as good, so totals are compared within this share.
TOLERANCE = 0.05
# Whatever has not ended so many seconds after the start is given up, and the checks after the second number.
LIMIT, LIMIT_OF_CHECKS = 450, 270


class Sizes(NamedTuple):
    checks: list[str]
    rollouts: list[tuple[int, int, int]]  # states, transitions and (state, input) pairs
    grid_points: list[int]
    plants: list[int]


FULL = Sizes(
    list(on_device.COMPARED),
    [(2, 300, 1331), (2, 300, 133_100), (4, 300, 13_310)],
    [11, 21],
    [1, 100, 1000, 10_000, 100_000],
)
TINY = Sizes(["A cost with a tensor in it"], [(2, 20, 121)], [3], [2])


def rollout(n, count, pairs, device):
    data, state, input = benchmark.problem(n, count, pairs, device)
    model = stc.GPDynamics.fit(data)
    return benchmark.seconds(lambda: model.rollout(state, input, benchmark.STEPS), device, 1)


def grid_plan(points, device):
    model = stc.GPDynamics.fit(benchmark.problem(2, 10 * points, 1331, device)[0])
    planner, task = stc.GridPlanner(state_points=points, input_points=points), stc.plants.Pendulum().task()
    return benchmark.seconds(lambda: planner.plan(model, task), device, 1)


def save_controller(file):
    model, task = stc.GPDynamics.fit(benchmark.problem(2, 100, 1331, "cpu")[0]), stc.plants.Pendulum().task()
    on_device.PLANNER.plan(model, task).save(file)


def jobs(sizes, file):
    """Yield each row's label, its timing and the arguments before the device."""
    for n, count, pairs in sizes.rollouts:
        yield f"Moment matching: {n} states, {count:,} transitions, {pairs:,} pairs", rollout, (n, count, pairs)
    for points in sizes.grid_points:
        yield f"Value iteration on {points} × {points} states", grid_plan, (points,)
    for count in sizes.plants:
        yield f"A decision, batch of {count:,}", fleet.decision_seconds, (file, count)


def on_one_thread(function, *arguments):
    torch.set_num_threads(1)
    with quietly():
        return function(*arguments)


def timed_on(kind, timing, arguments):
    return on_one_thread(timing, *arguments, on_device.device_of(kind))


def outcome(job, deadline):
    """Return what a pool's job has found, or why it has not."""
    try:
        return job.get(max(deadline - time.monotonic(), 0))
    except multiprocessing.TimeoutError:
        return "out of time"
    except Exception as error:
        print(error.__cause__ or error, file=sys.stderr)
        return f"failed: {type(error).__name__}"


def check(pool, labels, kinds, folder, deadline):
    """Print how far each case's figures differ between the devices. Return whether all agree."""
    started = [
        [pool.apply_async(on_one_thread, (on_device.run, on_device.COMPARED[label], kind, folder)) for kind in kinds]
        for label in labels
    ]
    print_header("Check", "Largest difference from the CPU")
    agree = True
    for label, pair in zip(labels, started, strict=True):
        here, there = found = [outcome(job, deadline) for job in pair]
        failure = next((each for each in found if isinstance(each, str)), None)
        difference = np.nan if failure else np.abs(np.divide(there, here) - 1).max()
        print_row(label, failure or f"{difference:.1e}")
        agree &= difference <= TOLERANCE
    return agree


def time_each(pool, rows, kinds, deadline):
    """Print the times, which are taken one after another. Return whether none has failed."""
    print_header("Work", "CPU", "GPU", "CPU ÷ GPU")
    texts = []
    for label, timing, arguments in rows:
        found = [outcome(pool.apply_async(timed_on, (kind, timing, arguments)), deadline) for kind in kinds]
        texts += (own := [each for each in found if isinstance(each, str)])
        print_row(label, *map(duration, found), "–" if own else f"{found[0] / found[1]:.2g}")
    return not any(text.startswith("failed") for text in texts)


def duration(seconds):
    if isinstance(seconds, str):
        return seconds
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--device", default="cuda", choices=["cuda", "standin", "cpu"])
    arguments.add_argument("--tiny", action="store_true", help="one small job of each kind")
    options, start = arguments.parse_args(), time.monotonic()
    if options.device == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no GPU, so nothing was measured")
    torch.set_num_threads(1)
    name = benchmark.hardware("cuda") if options.device == "cuda" else options.device
    print(f"{name} beside {benchmark.hardware('cpu')}; torch {torch.__version__}")
    sizes, kinds, spawn = TINY if options.tiny else FULL, ("cpu", options.device), multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "pendulum.pt")
        with spawn.Pool(1 if options.tiny else min(multiprocessing.cpu_count(), 6)) as pool:
            saved = pool.apply_async(on_one_thread, (save_controller, file))
            agree = check(pool, sizes.checks, kinds, folder, start + LIMIT_OF_CHECKS)
            outcome(saved, start + LIMIT_OF_CHECKS)
            ran = time_each(pool, jobs(sizes, file), kinds, start + LIMIT)
    if not (agree and ran):
        sys.exit("a check or a timing has failed")


if __name__ == "__main__":
    main()
