"""Find a route where linear feedback cannot reach rest from the start, as in a swing-up.

Fitted values are too coarse there beyond two or three states. So a few random searches each propose a way, iterative
LQR refines them beside the last plan's route, and noisy runs on the model choose among them.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.tensors import CPU
from .course import Course
from .draft import Draft
from .ilqr import Candidates, refine, track
from .route import Route, stray

# A route lasts this many of the plant's time constants of falling, within these numbers of steps.
FALLS, SHORTEST, LONGEST = 16, 20, 150
LEAST_GROWTH = 1.01
SEARCHES, SAMPLES, ELITE, GENERATIONS, KNOTS = 6, 128, 12, 10, 14
TRIALS = 24
# The route ends where the cost to go has fallen to that of an error of this many half-ranges.
ARRIVED = 0.1


def find_route(draft: Draft, start: Tensor, previous: Route | None) -> Route | None:
    """Return the best route from the state ``start``, or None if the plant needs none or none arrives."""
    n = len(draft.rest.state)
    growth = np.abs(np.linalg.eigvals(draft.lq.step[:n, :n])).max()
    if draft.observer is not None or (growth < LEAST_GROWTH and not draft.matcher.posterior.turning):
        return None
    steps = int(np.clip(FALLS / np.log(max(growth, LEAST_GROWTH)), SHORTEST, LONGEST))
    course = Course(draft, start, steps)
    if course.feedback_arrives():
        return None

    # Fixed, so that a plan depends on nothing but the model, the task and the last route.
    generator = torch.Generator(CPU).manual_seed(0)
    found = _caught(course, _search(course, generator))
    if previous is not None:
        found = Candidates(*map(torch.cat, zip(found, _followed(course, previous), strict=True)))
    found = refine(course, found)
    gains, forms = track(course, found)
    best = int(_tried(course, found, gains, generator).argmin())
    left = course.end_cost(found.errors[best])
    far = (left > ARRIVED**2 * np.trace(draft.curvature) / n).nonzero()
    arrival = min(int(far[-1]) + 1, steps - 1) if len(far) else 0
    return Route(found.errors[best, :-1], found.inputs[best], gains[best], forms[best], arrival)


def _normal(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=CPU).to(like.device)


def _search(course: Course, generator: torch.Generator) -> Tensor:
    """Return the inputs ``(K, T, p)`` that K cross-entropy searches find. Each may stop where feedback can catch it."""
    mean = course.start.new_zeros(SEARCHES, 1, KNOTS, len(course.rest_input))
    spread = torch.ones_like(mean)
    knot = torch.arange(course.steps, device=mean.device) * KNOTS // int(0.75 * course.steps)
    for _ in range(GENERATIONS):
        knots = course.clip(mean + spread * _normal(generator, mean, SEARCHES, SAMPLES, *mean.shape[2:]))
        inputs = knots[:, :, knot[knot < KNOTS]]
        scores = course.catch(inputs.flatten(0, 1))[0].view(SEARCHES, SAMPLES)
        elite = knots.take_along_dim(scores.argsort(dim=1, stable=True)[:, :ELITE, None, None], 1)
        mean, spread = elite.mean(1, keepdim=True), 0.7 * elite.std(1, keepdim=True) + 0.3 * spread
    return elite[:, 0, knot.clamp_max(KNOTS - 1)]


def _caught(course: Course, inputs: Tensor) -> Candidates:
    """Return the paths that apply ``inputs`` until their best moment, and linear feedback from there."""
    moments = course.catch(inputs[:, : int(0.75 * course.steps)])[1][:, None]
    return Candidates(
        *course.run(
            lambda step, error: torch.where(step <= moments, inputs[:, step], course.feedback(error)), len(inputs)
        )[:2]
    )


def _followed(course: Course, route: Route) -> Candidates:
    """Return the path that the last route leads to on the new model."""

    def policy(step: int, error: Tensor) -> Tensor:
        if step >= len(route.errors):
            return course.feedback(error)
        return route.inputs_at(course.objective, error, torch.tensor([step], device=error.device))

    return Candidates(*course.run(policy, 1)[:2])


def _tried(course: Course, found: Candidates, gains: Tensor, generator: torch.Generator) -> Tensor:
    """Return each candidate's mean cost ``(K,)`` under feedback, on plants that differ as the model's doubt allows."""
    errors, inputs, gains = (part.repeat_interleave(TRIALS, 0) for part in (*found, gains))

    def policy(step: int, error: Tensor) -> Tensor:
        off = stray(course.objective, error, errors[:, step])
        return inputs[:, step] + (gains[:, step] @ off[..., None])[..., 0]

    # The model errs the same way for a few steps.
    luck = _normal(generator, errors, course.steps // 4 + 1, TRIALS, errors.shape[2]).repeat_interleave(4, 0)
    costs = course.run(policy, len(errors), luck.repeat(1, len(found.errors), 1))[2]
    return costs.view(-1, TRIALS).mean(1)
