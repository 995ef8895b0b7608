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
# A mode counts if it has this rate per step, and this share of the fastest one's.
LEAST_RATE, SLOWEST_SHARE = 0.01, 0.25
SEARCHES, SAMPLES, ELITE, GENERATIONS, KNOTS = 6, 96, 10, 8, 14
TRIALS = 24
# The route ends where it stays within this many half-ranges of rest.
ARRIVED = 0.1


def find_route(draft: Draft, start: Tensor, previous: Route | None) -> Route | None:
    """Return the best route from the state ``start``, or None if the plant needs none or none arrives."""
    swings = draft.objective.swings()
    falls = _exponents(draft, draft.rest.state).real
    if draft.observer is not None or (falls.max() < LEAST_RATE and not swings):
        return None
    if not np.isfinite(draft.resting.rate):
        return None  # Nothing would catch the plant at the end.
    # A plant swings about as fast as it falls, and the data show the start long before they show the top.
    swinging = _exponents(draft, start).imag
    rates = swinging if swings and swinging.max() > LEAST_RATE else falls.clip(0)
    slowest = rates[rates >= SLOWEST_SHARE * rates.max()].min()
    steps = int(np.clip(FALLS / max(slowest, LEAST_RATE), SHORTEST, LONGEST))
    course = Course(draft, start, steps)
    if course.feedback_arrives():
        return None

    # Fixed, so that a plan depends on nothing but the model, the task and the last route.
    generator = torch.Generator(CPU).manual_seed(0)
    inputs = _search(course, generator)
    moments = course.catch(inputs)[1] + 1
    errors = course.run(lambda step, _: inputs[:, step], moments)[0]
    paths = [_handed_over(course, Candidates(errors, inputs, moments), steps)]
    # A few steps of the catch are refined too, so that the path need not end in a hurry.
    lengths = [(moments + steps // 10).clamp_max(steps)]
    if previous is not None:
        last = Candidates(previous.errors[None], previous.inputs[None], moments.new_tensor([len(previous.inputs)]))
        paths.append(_handed_over(course, last, steps, previous.gains[None]))
        lengths.append(moments.new_tensor([min(previous.arrival + steps // 10, steps)]))
    inputs = torch.cat([each.inputs for each in paths])
    found = Candidates(*course.run(lambda step, _: inputs[:, step], torch.cat(lengths))[:2], torch.cat(lengths))

    found = _handed_over(course, refine(course, found), steps)
    gains, forms = track(course, found)
    best = int(_tried(course, found, gains, generator).argmin())
    far = ((found.errors[best] - course.rest).norm(dim=1) > ARRIVED).nonzero()
    arrival = min(int(far[-1]) + 1, steps - 1) if len(far) else 0
    # Around a full turn, even a route that falls short leads to new data.
    if arrival == steps - 1 and not swings:
        return None
    return Route(found.errors[best, :-1], found.inputs[best], gains[best], forms[best], arrival)


def _exponents(draft: Draft, state: Tensor) -> np.ndarray:
    """Return the complex logarithms of the model's poles at a state."""
    flow = draft.matcher.linearise(state, draft.rest.input)[2][:, : len(state)]
    return np.log(np.linalg.eigvals(flow.cpu().numpy()) + 1e-9 + 0j)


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
    return elite[:, 0, knot[knot < KNOTS]]


def _handed_over(course: Course, paths: Candidates, steps: int, gains: Tensor | None = None) -> Candidates:
    """Return paths of so many steps, which follow ``paths`` for their lengths and then leave it to feedback."""

    def policy(step: int, error: Tensor) -> Tensor:
        if step >= paths.lengths.max():
            return course.feedback(error)
        input = paths.inputs[:, step]
        if gains is not None:
            off = stray(course.objective, error, paths.errors[:, step])
            input = course.clip(input + (gains[:, step] @ off[..., None])[..., 0])
        return torch.where(step < paths.lengths[:, None], input, course.feedback(error))

    lengths = torch.full_like(paths.lengths, steps)
    return Candidates(*course.run(policy, lengths)[:2], lengths)


def _tried(course: Course, found: Candidates, gains: Tensor, generator: torch.Generator) -> Tensor:
    """Return each candidate's mean cost ``(K,)`` under feedback, on plants that differ as the model's doubt allows."""
    errors, inputs, lengths, gains = (part.repeat_interleave(TRIALS, 0) for part in (*found, gains))

    def policy(step: int, error: Tensor) -> Tensor:
        off = stray(course.objective, error, errors[:, step])
        return inputs[:, step] + (gains[:, step] @ off[..., None])[..., 0]

    # The model errs the same way for a few steps.
    luck = _normal(generator, errors, course.steps // 4 + 1, TRIALS, errors.shape[2]).repeat_interleave(4, 0)
    costs = course.run(policy, lengths, luck.repeat(1, len(found.errors), 1))[2]
    return costs.view(-1, TRIALS).mean(1)
