"""Run benchmarks, one case and seed to a process."""

import importlib.util
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torch_stc as stc

from ..support.common import in_parallel, quietly


class Benchmark(NamedTuple):
    measure: Callable  # yields the rows of a ``Trial``
    cases: Sequence[str]
    seeds: Sequence[int] = (100, 101)
    module: str | None = None  # an optional package that it needs
    needs_logs: bool = False

    def missing(self, logs):
        """Return what it lacks to run, if anything."""
        if self.needs_logs and logs is None:
            return "the folder of real logs"
        return self.module if self.module and not importlib.util.find_spec(self.module) else None


class Trial(NamedTuple):
    """One case of a benchmark, with one seed."""

    case: str
    seed: int
    scratch: Path  # a folder that the trials of one run share
    logs: Path | None
    rivals: dict

    def rival(self, tune, *arguments):
        """Return the numbers of ``tune(*arguments)``. A rival knows the true plant, so its score is kept."""
        key = f"{tune.__name__}({', '.join(map(str, arguments))})"
        if key not in self.rivals:
            self.rivals[key] = [float(f"{number:.6g}") for number in np.ravel(tune(*arguments))]
        return self.rivals[key]

    def learned(self, learn, *arguments):
        """Return the learner of ``learn(*arguments, seed)``, which other trials of this run may have made already."""
        path = self.scratch / "_".join([learn.__name__, *map(str, arguments), f"{self.seed}.pt"])
        if not path.exists():
            learn(*arguments, self.seed).save(path)
        return stc.Learner.load(path)


def run(parts, scratch, logs, rivals, jobs):
    """Yield each trial's part, rows and seconds. ``parts`` maps names to benchmarks, and ``rivals`` is added to."""
    trials = [
        (part, benchmark.measure, Trial(case, seed, scratch, logs, dict(rivals)))
        for part, benchmarks in parts.items()
        for benchmark in benchmarks
        for seed in benchmark.seeds
        for case in benchmark.cases
    ]
    for (part, *_), (rows, tuned, seconds) in zip(trials, in_parallel(_measured, trials, jobs), strict=True):
        rivals.update(tuned)
        yield part, rows, seconds


def _measured(part, measure, trial):
    start = time.process_time()
    with quietly():
        rows = list(measure(trial))
    return rows, trial.rivals, time.process_time() - start
