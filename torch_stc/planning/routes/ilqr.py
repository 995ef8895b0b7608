"""Iterative LQR on a batch of trajectories, and the linear feedback that keeps a plant on each."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.finite_differences import convex, derivatives, offsets
from ..._core.tensors import identity
from ...control.policies.receding.reference import deviation
from .problem import TrajectoryProblem

ROUNDS = 15
FRACTIONS = (1.0, 0.5, 0.2, 0.05, 0.0)
STEP = 2e-3
# The cost of a deviation from a trajectory, in costs of a typical state: by a half-range, and by a full input.
TRACKING_STATE, TRACKING_INPUT = 1.0, 0.5


class Candidates(NamedTuple):
    errors: Tensor  # (K, T + 1, n)
    inputs: Tensor  # (K, T, p)
    lengths: Tensor  # (K,): the steps after which feedback takes over


def refine(problem: TrajectoryProblem, candidates: Candidates) -> Candidates:
    """Return each trajectory after descending to a nearby optimum."""
    count = len(candidates.errors)
    fractions = candidates.errors.new_tensor(FRACTIONS).repeat(count)[:, None]
    damping = torch.full_like(candidates.errors[:, :1, :1], 0.1 * problem.size)
    firsts = torch.arange(count, device=damping.device) * len(FRACTIONS)
    for _ in range(ROUNDS):
        moves, gains = _backward(problem, candidates, damping)
        errors, inputs, moves, gains = (
            part.repeat_interleave(len(FRACTIONS), 0) for part in (*candidates[:2], moves, gains)
        )

        def policy(step: int, error: Tensor, parts: tuple[Tensor, ...] = (errors, inputs, moves, gains)) -> Tensor:
            reference, input, move, gain = (part[:, step] for part in parts)
            correction = (gain @ deviation(problem.objective, error, reference)[..., None])[..., 0]
            return problem.clip(input + fractions * move + correction)

        errors, inputs, costs = problem.run(policy, candidates.lengths.repeat_interleave(len(FRACTIONS)))
        costs = costs.view(count, -1)
        least, best = costs.min(1)
        candidates = Candidates(errors[firsts + best], inputs[firsts + best], candidates.lengths)
        damping = damping * torch.where(best == 0, 0.3, torch.where(best < 3, 1.0, 5.0))[:, None, None]
        if (least > 0.998 * costs[:, -1]).all() and (best < 3).any():
            break
    return candidates


def track(problem: TrajectoryProblem, candidates: Candidates) -> tuple[Tensor, Tensor]:
    """Return the gains ``(K, T, p, n)`` and the costs of a deviation ``(K, T, n, n)`` of time-varying LQR."""
    count, steps, p = candidates.inputs.shape
    jacobians = problem.step(candidates.errors[:, :-1].flatten(0, 1), candidates.inputs.flatten(0, 1))[1].unflatten(
        0, (count, -1)
    )
    n = jacobians.shape[2]
    Q = problem.step_form + TRACKING_STATE * problem.size * identity(problem.step_form) / n
    cost = torch.block_diag(Q, TRACKING_INPUT * problem.size * identity(candidates.inputs))
    form, gains, forms = problem.end_form.expand(count, n, n), [], []
    for jacobian in reversed(jacobians.unbind(1)):
        G = cost + jacobian.mT @ form @ jacobian
        gains.append(-torch.linalg.solve_ex(G[:, n:, n:], G[:, n:, :n]).result)
        form = G[:, :n, :n] + G[:, :n, n:] @ gains[-1]
        form = (form + form.mT) / 2
        forms.append(form)
    return torch.stack(gains[::-1], 1).nan_to_num(0, 0, 0), torch.stack(forms[::-1], 1).nan_to_num(0, 0, 0)


def _backward(problem: TrajectoryProblem, candidates: Candidates, damping: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Gauss–Newton change of each input ``(K, T, p)``, and its feedback ``(K, T, p, n)``."""
    n, end = candidates.errors.shape[2], candidates.errors[:, -1]
    points = torch.cat([candidates.errors[:, :-1], candidates.inputs], 2)
    around = points + offsets(points, STEP)[:, None, None]
    size = points.shape[2]
    slopes, curvatures = derivatives(problem.cost(around[..., :n], around[..., n:]), size, STEP)
    # The variance needs the GPs, so it gets only a slope.
    _, jacobians, _, variance_costs = problem.step(*around[: size + 1].flatten(0, 2).split([n, size - n], 1))
    jacobians, variance_costs = (
        jacobians.unflatten(0, (-1, *points.shape[:2]))[0],
        variance_costs.view(-1, *points.shape[:2]),
    )
    slopes = slopes + (variance_costs[1:] - variance_costs[0]).movedim(0, -1) / STEP
    curvatures = convex(curvatures)
    slope, form = derivatives(problem.soft_end_cost(end + offsets(end, STEP)[:, None]), n, STEP)
    slope, form = slope[..., None], convex(form)

    moves, gains, unit = [], [], identity(candidates.inputs)
    for step in reversed(range(candidates.inputs.shape[1])):
        jacobian, input = jacobians[:, step], candidates.inputs[:, step, :, None]
        g = slopes[:, step, :, None] + jacobian.mT @ slope
        G = curvatures[:, step] + jacobian.mT @ form @ jacobian
        solved = -torch.linalg.solve_ex(G[:, n:, n:] + damping * unit, torch.cat([g[:, n:], G[:, n:, :n]], 2)).result
        move = problem.clip(input + solved[..., :1]) - input
        # An input that sits at its limit cannot answer an error.
        gain = solved[..., 1:] * ((move - solved[..., :1]).abs() < 1e-9)
        closed = torch.cat([identity(form).expand_as(form), gain], 1)
        running = (step < candidates.lengths)[:, None, None]
        slope = torch.where(running, closed.mT @ (g + G[:, :, n:] @ move), slope)
        form = torch.where(running, closed.mT @ G @ closed, form)
        moves.append(move[..., 0])
        gains.append(gain)
    return torch.stack(moves[::-1], 1).nan_to_num(0, 0, 0), torch.stack(gains[::-1], 1).nan_to_num(0, 0, 0)
