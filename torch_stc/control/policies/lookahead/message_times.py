"""Choose the times of all messages within a horizon, with their inputs, on a time-varying linear model.

This is dynamic programming backwards in time. The cost to go from a message at step k is kept as one quadratic: that
of the hold which is best at a nominal state. An input that saturates there stays fixed, as in control-limited DDP
(Tassa, Mansard and Todorov, 2014). The matrices are tiny, so this is NumPy on the host.

Vectors are z = (unit error, 1) and w = (z, unit input).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class HeldProblem(NamedTuple):
    """K steps, with holds of up to H."""

    steps: np.ndarray  # (K, w, w): the map of w over each step
    cost: np.ndarray  # (w, w): the form of the error that a step reaches, and of its input
    terminal: np.ndarray  # (z, z): the cost to go after the last step
    hold_costs: np.ndarray  # (H,): what a hold of 1, 2, … steps costs at rest, beyond the best. inf if not allowed
    levels: list[np.ndarray | None]  # per input, the unit values that it can take


class Plan(NamedTuple):
    """For a message at each step k, the best way on."""

    forms: np.ndarray  # (K + 1, z, z): the cost to go
    holds: np.ndarray  # (K,)
    gains: np.ndarray  # (K, p, z): the unit input is gain z
    first_inputs: np.ndarray  # (H, p): at step 0, the best unit input of each hold
    first_totals: np.ndarray  # (H,): and its cost


def solve(problem: HeldProblem, nominal: np.ndarray) -> Plan:
    """Return the plan that is best near the states z of ``(K, z)``."""
    count, size, z = len(problem.steps), len(problem.cost), len(problem.terminal)
    longest = len(problem.hold_costs)
    forms, holds, gains = np.empty((count + 1, z, z)), np.empty(count, int), np.zeros((count, size - z, z))
    forms[count] = problem.terminal
    # Entry k: the form in w of keeping the input until a message at step k, and of all that follows.
    until = np.zeros((count + 1, size, size))
    # The horizon cuts the last hold short, so that one is charged as the cheapest that is no shorter.
    last_costs = np.minimum.accumulate(problem.hold_costs[::-1])[::-1]
    for k in reversed(range(count)):
        until[k + 1, :z, :z] = forms[k + 1]
        options, step = until[k + 1 : k + 1 + longest], problem.steps[k]
        options[:] = step.T @ (options + problem.cost) @ step
        inputs, totals = _best_inputs(options, nominal[k], problem.levels)
        hold_costs = problem.hold_costs[: len(options)]
        if k + longest >= count:
            hold_costs = np.append(hold_costs[:-1], last_costs[len(options) - 1])
        totals = totals + hold_costs
        best = int(np.fmin(totals, np.inf).argmin())
        holds[k], gains[k] = best + 1, _feedback(options[best], inputs[best], problem.levels)
        closed = np.vstack([np.eye(z), gains[k]])
        forms[k] = closed.T @ options[best] @ closed
        forms[k, -1, -1] += hold_costs[best]
    return Plan(forms, holds, gains, inputs, totals)


def simulate(problem: HeldProblem, plan: Plan, start: np.ndarray) -> np.ndarray:
    """Return the w ``(K, w)`` at each step of the plan's run from a state z."""
    path, w, due = [], np.pad(start, (0, plan.gains.shape[1])), 0
    for k, step in enumerate(problem.steps):
        if k == due:
            z = w[: len(start)]
            w, due = np.concatenate([z, (plan.gains[k] @ z).clip(-1, 1)]), k + plan.holds[k]
        path.append(w)
        w = step @ w
    return np.stack(path)


def _best_inputs(forms: np.ndarray, z: np.ndarray, levels: list[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
    """Return the allowed inputs ``(H, p)`` that minimise each of the forms ``(H, w, w)`` at z, and those minima."""
    size, p = len(z), len(levels)
    pulled = forms[:, :, :size] @ z
    slopes, curvatures = pulled[:, size:], forms[:, size:, size:]
    inputs = np.zeros_like(slopes) if p == 1 else -_solved(curvatures, slopes[..., None])[..., 0].clip(-1, 1)
    # Where one input has met its limit, the others make up for it.
    for axis in list(range(p)) * p:
        slope = slopes[:, axis] + (curvatures[:, axis] * inputs).sum(1)
        wanted = np.minimum(np.maximum(inputs[:, axis] - slope / curvatures[:, axis, axis], -1), 1)
        listed = levels[axis]
        inputs[:, axis] = wanted if listed is None else listed[np.abs(wanted[:, None] - listed).argmin(1)]
    return inputs, pulled[:, :size] @ z + ((2 * slopes + (curvatures @ inputs[..., None])[..., 0]) * inputs).sum(1)


def _feedback(form: np.ndarray, input: np.ndarray, levels: list[np.ndarray | None]) -> np.ndarray:
    """Return the gain ``(p, z)`` that minimises a form, with each input that is at a bound or a level fixed there."""
    z = len(form) - len(input)
    free = [axis for axis, listed in enumerate(levels) if listed is None and abs(input[axis]) < 1]
    gain = np.zeros((len(input), z))
    gain[:, -1] = input
    if free:
        gain[free], rows = 0, form[z:][free]
        gain[free] = -_solved(rows[:, z:][:, free], rows[:, :z] + rows[:, z:] @ gain)
    return gain


def _solved(curvatures: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    if curvatures.shape[-1] == 1:
        return slopes / curvatures
    ridge = 1e-12 * np.trace(curvatures, axis1=-2, axis2=-1)[..., None, None] * np.eye(curvatures.shape[-1])
    return np.linalg.solve(np.nan_to_num(curvatures + ridge), slopes)
