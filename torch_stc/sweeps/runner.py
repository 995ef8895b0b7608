"""Hand a sweep's points to joblib, and gather them."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from .._core.archive import FilePath
from .._core.tensors import Device, as_count, as_number
from ..exceptions import RunWarning, warn
from ..planning import Planner
from ..plants.protocol import Plant, check_plant
from ..task import Task, check_task
from .folder import Folder
from .job import Job, Point, failure
from .result import Sweep


def sweep(
    plant: Plant,
    task: Task,
    *,
    message_costs: Iterable[float],
    seeds: Iterable[int],
    episodes: int = 10,
    steps: int = 100,
    n_jobs: int = 1,
    progress: bool = True,
    folder: FilePath | None = None,
    planner: Planner | None = None,
    buffered: bool = False,
    device: Device = None,
    observer: bool = False,
) -> Sweep:
    """Learn a controller for every price and seed, and run each once from the task's start.

    A run that fails is recorded, with one ``RunWarning`` at the end, and the others go on.

    Args:
        plant: A simulator. Every run gets its own copy.
        task: Its ``message_cost`` is replaced.
        message_costs: The prices.
        seeds: The learners' seeds.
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
    """
    prices = [as_number(price, "each of message_costs") for price in _listed(message_costs, "message_costs")]
    seeds = [as_count(seed, "each of seeds", least=0) for seed in _listed(seeds, "seeds")]
    points = sorted({(price, seed) for price in prices for seed in seeds})
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, found {n_jobs!r}")
    options = {"planner": planner, "buffered": buffered, "device": device, "observer": observer}
    job = Job(_copied(plant), check_task(task), as_count(episodes, "episodes"), as_count(steps, "steps"), options)
    job.learner(points[0])  # Bad options fail here, once, and not in every worker.

    store = None if folder is None else Folder(folder, job)
    done = {point: content for point in points if store and (content := store.read(point))}
    with tqdm(total=len(points), initial=len(done), desc="sweeping", unit="run", disable=not progress) as bar:
        for point, content in _run(job, [point for point in points if point not in done], n_jobs):
            done[point] = content
            if store and not content["sweep"]["record"]["error"]:
                store.write(point, content)
            bar.update()
    result = Sweep({point: done[point] for point in points}, options, task.code())
    if failed := [record for record in result.records if record["error"]]:
        first = "price {message_cost:g} and seed {seed}: {error}".format(**failed[0])
        warn(RunWarning(f"{len(failed)} of {len(points)} runs failed; see records. The first, at {first}"))
    return result


def _run(job: Job, points: list[Point], n_jobs: int) -> Iterator[tuple[Point, dict[str, Any]]]:
    """Yield the points as they finish."""
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(n_jobs, batch_size=1, return_as="generator_unordered" if streams else "list")
    left = list(points)
    try:
        for content in parallel(delayed(job)(point) for point in points):
            record = content["sweep"]["record"]
            point = record["message_cost"], record["seed"]
            left.remove(point)
            yield point, content
    except BrokenExecutor as error:
        if len(points) == 1:
            yield points[0], failure(points[0], f"its worker died ({type(error).__name__})")
            return
        # A worker that dies takes the pool with it. Halving what is left finds the run at fault.
        for half in (left[: len(left) // 2], left[len(left) // 2 :]):
            yield from _run(job, half, n_jobs)


def _listed(values: Iterable[Any], name: str) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) else []
    if not listed:
        raise ValueError(f"{name} must list at least one value, found {values!r}")
    return listed


def _copied(plant: Plant) -> Plant:
    check_plant(plant)
    try:
        return copy.deepcopy(plant)
    except Exception as error:
        raise TypeError(f"a sweep copies the plant, which failed ({error}); on a rig, use Learner") from error
