"""Hand a sweep's points to joblib, and gather them."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from .._core.archive import FilePath
from .._core.tensors import Device, as_count, as_number
from ..dynamics.own_kernels import KernelMaker
from ..dynamics.regression import PriorMeanKind
from ..exceptions import RunWarning, warn
from ..planning import Planner
from ..plants.protocol import Plant, check_plant
from ..task import Task, check_task
from .folder import Folder
from .job import Job, failure
from .points import Point, all_points, as_variations, listed
from .result import Sweep


def sweep(
    plant: Plant,
    task: Task,
    *,
    message_costs: Iterable[float] | None = None,
    seeds: Iterable[int],
    vary: Mapping[str, Iterable[Any]] | None = None,
    episodes: int = 10,
    steps: int = 100,
    n_jobs: int = 1,
    progress: bool = True,
    folder: FilePath | None = None,
    planner: Planner | None = None,
    buffered: bool = False,
    device: Device = None,
    observer: bool = False,
    prior_mean: PriorMeanKind = "linear",
    kernel: KernelMaker | None = None,
) -> Sweep:
    """Learn a controller for every price, seed and variant, and run each once from the task's start.

    A run that fails is recorded, with one ``RunWarning`` at the end, and the others go on.

    Args:
        plant: A simulator. Every run gets its own copy.
        task: What is not varied comes from it.
        message_costs: The prices. By default the task's own.
        seeds: The learners' seeds.
        vary: Maps arguments of ``Task`` or ``Learner``, or ``episodes`` or ``sparse``, to their values. Every
            combination is run. Values may be a list, or a dict from your own labels to them.
        episodes: Per learner.
        steps: Per episode, and in the run that is measured.
        n_jobs: As for joblib: −1 is every core, or every worker of the active back end. It does not change
            the results.
        progress: Whether to show a progress bar.
        folder: Each finished run is saved here. The same call again runs only what is missing.
        planner: As for ``Learner``.
        buffered: As for ``Learner``.
        device: As for ``Learner``.
        observer: As for ``Learner``.
        prior_mean: As for ``Learner``.
        kernel: As for ``Learner``.
    """
    prices = [check_task(task).message_cost] if message_costs is None else listed(message_costs, "message_costs")
    prices, variations = [as_number(price, "each of message_costs") for price in prices], as_variations(vary)
    seeds = [as_count(seed, "each of seeds", least=0) for seed in listed(seeds, "seeds")]
    points = all_points(prices, seeds, variations)
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, found {n_jobs!r}")
    options = {"planner": planner, "buffered": buffered, "device": device, "observer": observer}
    options |= {"prior_mean": prior_mean, "kernel": kernel}
    job = Job(_copied(plant), check_task(task), episodes, as_count(steps, "steps"), options, variations)
    # Bad options fail here, once, and not in every worker.
    for point in all_points(prices[:1], seeds[:1], variations):
        job.learner(point)
        as_count(job.learning(point)["episodes"], "episodes")

    store = None if folder is None else Folder(folder, job)
    done = {point: content for point in points if store and (content := store.read(point))}
    with tqdm(total=len(points), initial=len(done), desc="sweeping", unit="run", disable=not progress) as bar:
        for point, content in _run(job, [point for point in points if point not in done], n_jobs):
            done[point] = content
            if store and not content["sweep"]["record"]["error"]:
                store.write(point, content)
            bar.update()
    if failed := [f"{point}: {error}" for point in points if (error := done[point]["sweep"]["record"]["error"])]:
        warn(RunWarning(f"{len(failed)} of {len(points)} runs failed; see records. The first, at {failed[0]}"))
    return Sweep({point: done[point] for point in points}, job)


def _run(job: Job, points: list[Point], n_jobs: int) -> Iterator[tuple[Point, dict[str, Any]]]:
    """Yield the points as they finish."""
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(n_jobs, batch_size=1, return_as="generator_unordered" if streams else "list")
    left = list(points)
    try:
        for content in parallel(delayed(job)(point) for point in points):
            point = next(each for each in left if each.record().items() <= content["sweep"]["record"].items())
            left.remove(point)
            yield point, content
    except BrokenExecutor as error:
        if len(points) == 1:
            yield points[0], failure(points[0], f"its worker died ({type(error).__name__})")
            return
        # A worker that dies takes the pool with it. Halving what is left finds the run at fault.
        for half in (left[: len(left) // 2], left[len(left) // 2 :]):
            yield from _run(job, half, n_jobs)


def _copied(plant: Plant) -> Plant:
    check_plant(plant)
    try:
        return copy.deepcopy(plant)
    except Exception as error:
        raise TypeError(f"a sweep copies the plant, which failed ({error}); on a rig, use Learner") from error
