"""Do many jobs of one kind side by side, so that their tensor operations are shared.

A job is a generator. Where its work could be batched it yields a ``Request``, and goes on with the result. So the code
for one plant is written once, and a single plant is the batch of one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch

Result = TypeVar("Result")


class Stage(IntEnum):
    """The earliest stage that any job waits for is served first, so the others catch up before a later one."""

    ADVANCE = 0
    SILENCE = 1
    EXPECT = 2
    READ = 3
    AHEAD = 4
    DECIDE = 5
    WINDOW = 6


class Request(NamedTuple):
    stage: Stage
    key: Hashable  # requests of one stage with the same key are served together
    serve: Callable[[list[Any]], Sequence[Any]]  # from their items to their results
    item: Any


Job: TypeAlias = Generator[Request, Any, Result]


def as_job(function: Callable[..., Result]) -> Callable[..., Job[Result]]:
    """Return a function as one that makes jobs with nothing to share."""

    def job(*arguments: Any) -> Job[Result]:
        yield from ()
        return function(*arguments)

    return job


def alone(job: Job[Result]) -> Result:
    """Return a job's result."""
    return all_of([job])[0]


def all_of(jobs: Sequence[Job[Result]]) -> list[Result]:
    """Return each job's result, or raise the first exception."""
    results = []
    for result in together(jobs):
        if isinstance(result, Exception):
            raise result
        results.append(result)
    return results


def together(jobs: Sequence[Job[Result]]) -> list[Result | Exception]:
    """Return each job's result, or the exception that ended it. One job's failure leaves the others alone."""
    results: dict[int, Result | Exception] = {}
    waiting: dict[tuple[Stage, Hashable], list[tuple[int, Request]]] = defaultdict(list)

    def go_on(index: int, answer: Any) -> None:
        try:
            request = jobs[index].throw(answer) if isinstance(answer, Exception) else jobs[index].send(answer)
            waiting[request.stage, request.key].append((index, request))
        except StopIteration as end:
            results[index] = end.value
        except Exception as error:
            results[index] = error

    try:
        for index in range(len(jobs)):
            go_on(index, None)
        while waiting:
            stage = min(stage for stage, _ in waiting)
            for group in [waiting.pop(key) for key in list(waiting) if key[0] == stage]:
                indices, requests = zip(*group, strict=True)
                for index, answer in zip(indices, _served(requests), strict=True):
                    go_on(index, answer)
    finally:
        # After Ctrl-C, each job still runs its own clean-up.
        for job in jobs:
            job.close()
    return [results[index] for index in range(len(jobs))]


@torch.no_grad()
def _served(requests: Sequence[Request]) -> Sequence[Any]:
    try:
        return requests[0].serve([request.item for request in requests])
    except Exception as error:
        return [error] if len(requests) == 1 else [_served([request])[0] for request in requests]
