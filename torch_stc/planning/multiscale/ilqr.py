"""Iterative LQR on a batch of paths, and the linear feedback that keeps a plant on each."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import identity
from .. import stencil
from .course import Course
from .route import stray
from .steps import convex

ROUNDS = 15
FRACTIONS = (1.0, 0.5, 0.2, 0.05, 0.0)
STEP = 2e-3
# The cost of straying from a route, in units of the cost of a typical state: by a half-range, and by a full input.
STRAY_STATE, STRAY_INPUT = 1.0, 0.5


class Candidates(NamedTuple):
    errors: Tensor  # (K, T + 1, n)
    inputs: Tensor  # (K, T, p)
    lengths: Tensor  # (K,): the steps after which feedback takes over


def refine(course: Course, paths: Candidates) -> Candidates:
    """Return each path after descending to a nearby optimum."""
    count = len(paths.errors)
    fractions = paths.errors.new_tensor(FRACTIONS).repeat(count)[:, None]
    damping = torch.full_like(paths.errors[:, :1, :1], 0.1 * course.size)
    firsts = torch.arange(count, device=damping.device) * len(FRACTIONS)
    for _ in range(ROUNDS):
        moves, gains = _backward(course, paths, damping)
        errors, inputs, moves, gains = (
            part.repeat_interleave(len(FRACTIONS), 0) for part in (*paths[:2], moves, gains)
        )

        def policy(step: int, error: Tensor, parts: tuple[Tensor, ...] = (errors, inputs, moves, gains)) -> Tensor:
            reference, input, move, gain = (part[:, step] for part in parts)
            correction = (gain @ stray(course.objective, error, reference)[..., None])[..., 0]
            return course.clip(input + fractions * move + correction)

        errors, inputs, costs = course.run(policy, paths.lengths.repeat_interleave(len(FRACTIONS)))
        costs = costs.view(count, -1)
        least, best = costs.min(1)
        paths = Candidates(errors[firsts + best], inputs[firsts + best], paths.lengths)
        damping = damping * torch.where(best == 0, 0.3, torch.where(best < 3, 1.0, 5.0))[:, None, None]
        if (least > 0.998 * costs[:, -1]).all() and (best < 3).any():
            break
    return paths


def track(course: Course, paths: Candidates) -> tuple[Tensor, Tensor]:
    """Return the gains ``(K, T, p, n)`` and the costs of straying ``(K, T, n, n)`` of time-varying LQR."""
    count, steps, p = paths.inputs.shape
    jacobians = course.step(paths.errors[:, :-1].flatten(0, 1), paths.inputs.flatten(0, 1))[1].unflatten(0, (count, -1))
    n = jacobians.shape[2]
    Q = course.step_form + STRAY_STATE * course.size * identity(course.step_form) / n
    cost = torch.block_diag(Q, STRAY_INPUT * course.size * identity(paths.inputs))
    form, gains, forms = course.end_form.expand(count, n, n), [], []
    for jacobian in reversed(jacobians.unbind(1)):
        G = cost + jacobian.mT @ form @ jacobian
        gains.append(-torch.linalg.solve_ex(G[:, n:, n:], G[:, n:, :n]).result)
        form = G[:, :n, :n] + G[:, :n, n:] @ gains[-1]
        form = (form + form.mT) / 2
        forms.append(form)
    return torch.stack(gains[::-1], 1).nan_to_num(0, 0, 0), torch.stack(forms[::-1], 1).nan_to_num(0, 0, 0)


def _backward(course: Course, paths: Candidates, damping: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Gauss–Newton change of each input ``(K, T, p)``, and its feedback ``(K, T, p, n)``."""
    n, end = paths.errors.shape[2], paths.errors[:, -1]
    points = torch.cat([paths.errors[:, :-1], paths.inputs], 2)
    around = points + stencil.offsets(points, STEP)[:, None, None]
    size = points.shape[2]
    slopes, curvatures = stencil.derivatives(course.cost(around[..., :n], around[..., n:]), size, STEP)
    # Doubt needs the GPs, so it gets only a slope.
    _, jacobians, _, doubts = course.step(*around[: size + 1].flatten(0, 2).split([n, size - n], 1))
    jacobians, doubts = jacobians.unflatten(0, (-1, *points.shape[:2]))[0], doubts.view(-1, *points.shape[:2])
    slopes = slopes + (doubts[1:] - doubts[0]).movedim(0, -1) / STEP
    curvatures = convex(curvatures)
    slope, form = stencil.derivatives(course.soft_end_cost(end + stencil.offsets(end, STEP)[:, None]), n, STEP)
    slope, form = slope[..., None], convex(form)

    moves, gains, unit = [], [], identity(paths.inputs)
    for step in reversed(range(paths.inputs.shape[1])):
        jacobian, input = jacobians[:, step], paths.inputs[:, step, :, None]
        g = slopes[:, step, :, None] + jacobian.mT @ slope
        G = curvatures[:, step] + jacobian.mT @ form @ jacobian
        solved = -torch.linalg.solve_ex(G[:, n:, n:] + damping * unit, torch.cat([g[:, n:], G[:, n:, :n]], 2)).result
        move = course.clip(input + solved[..., :1]) - input
        # An input that sits at its limit cannot answer an error.
        gain = solved[..., 1:] * ((move - solved[..., :1]).abs() < 1e-9)
        closed = torch.cat([identity(form).expand_as(form), gain], 1)
        running = (step < paths.lengths)[:, None, None]
        slope = torch.where(running, closed.mT @ (g + G[:, :, n:] @ move), slope)
        form = torch.where(running, closed.mT @ G @ closed, form)
        moves.append(move[..., 0])
        gains.append(gain)
    return torch.stack(moves[::-1], 1).nan_to_num(0, 0, 0), torch.stack(gains[::-1], 1).nan_to_num(0, 0, 0)
