"""The part of a lookahead that knows of a schedule and a forecast.

The message before a change of setpoint is the one that counts, so one hold is too short a view. This part plans all
messages within a horizon, on the model as it is linearised along the plan. The lookahead then searches the first hold
on the GPs as ever, with that plan's cost to go at its end. Errors count from each step's own setpoint.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor
from torch.nn.functional import pad

from ....dynamics.first_order import FirstOrderMatcher
from ....estimation.prediction import loaded
from ...equilibrium import with_secants
from ...holds import thinned
from ...link import Link
from ...objective import Objective
from ...quadratic_forms import held_cost_form
from ...situation import TargetShift
from . import message_times
from .message_times import HeldProblem, Plan
from .problem import Ends, Problem

# The horizon is two of the longest holds, and at least so many steps.
LEAST_HORIZON = 150
# The times are planned so often, each time along the last plan's run.
PASSES = 3
# That run is taken to stay within so many half-ranges of its setpoints.
FARTHEST = 3.0
# Beside the plan's own first hold, the lookahead searches about so many shorter ones.
SHORTER_HOLDS = 6
# The plan takes all later holds to be as certain as at rest, and the search does not. So a short hold would seem to
# save what it only puts off, and it must beat the plan's own by the price of so many messages.
HANDICAP = 10.0


def horizon(longest_hold: int) -> int:
    """Return how many rows of a schedule or a forecast a decision uses."""
    return max(2 * longest_hold, LEAST_HORIZON)


class Preview:
    """Amends the problem of one plant, for an outlook whose rows change.

    Args:
        matcher: The model.
        rest: The unit error and the unit input at its equilibrium.
        hold_costs: What each of the controller's holds costs there, beyond the best.
        limited: Whether the task has limits. The plan does not know those, so all holds are then searched.
    """

    def __init__(
        self, matcher: FirstOrderMatcher, rest: tuple[Tensor, Tensor], hold_costs: dict[int, float], *, limited: bool
    ) -> None:
        self._matcher, self._rest, self._hold_costs, self._limited = matcher, rest, hold_costs, limited

    def amend(self, problem: Problem) -> Problem:
        objective, situation, longest = problem.objective, problem.situation, max(self._hold_costs)
        assert situation.outlook is not None
        given = max(max(signal.counts[0], 1) for signal in situation.outlook)
        count = min(longest + given, horizon(longest)) + Link.of(objective.task).longest
        setpoints, disturbances = (signal.span(0, count + 1)[0] for signal in situation.outlook)
        shifts = pad(
            setpoints - objective.setpoint[: objective.readings], (0, len(objective.setpoint) - objective.readings)
        )
        with np.errstate(all="ignore"):
            plan = self._plan(problem, shifts, disturbances)

        best = max(int(np.fmin(plan.first_totals, np.inf).argmin()) + 1, problem.holds[-1])
        shorter = [hold for hold in problem.holds if hold < best]
        others = problem.holds if self._limited else shorter and thinned(shorter, SHORTER_HOLDS, keeping=best // 2)
        holds = sorted({best, *others}, reverse=True)
        forms, price = shifts.new_tensor(plan.forms), Link.of(objective.task).price
        handicaps = shifts.new_tensor([[HANDICAP * price * (hold < best)] for hold in holds])

        def terminal_cost(ends: Ends) -> Tensor:
            z, form = pad(ends.error, (0, 1), value=1.0), forms[ends.steps]
            return ((z[..., None] * z[..., None, :] + pad(ends.spread, (0, 1, 0, 1))) * form).sum((-2, -1))

        return problem._replace(
            situation=situation._replace(target=TargetShift(shifts[:1], torch.zeros_like(self._rest[1])[None])),
            holds=tuple(holds),
            places=[problem.places[int(np.abs(np.subtract(problem.holds, hold)).argmin())] for hold in holds],
            lengths=shifts.new_tensor(holds)[:, None] + Link.of(objective.task).overrun,
            guesses=shifts.new_tensor(np.nan_to_num(plan.first_inputs)[np.subtract(holds, 1), None]),
            terminal_cost=terminal_cost,
            score=lambda totals: problem.score(totals + handicaps),
            setpoint_shifts=shifts,
            spans=(),
            spacing=0.0,
        )

    def _plan(self, problem: Problem, shifts: Tensor, disturbances: Tensor) -> Plan:
        objective, (state, _, load) = problem.objective, problem.situation.belief[:3]
        n, box = len(objective.setpoint), objective.inputs
        start = np.append(objective.unit_error(state[0] - shifts[0]).cpu().numpy(), 1.0)
        path = np.tile(np.insert(torch.cat(self._rest).cpu().numpy(), n, 1.0), (len(shifts) - 1, 1))
        # As in the lookahead, what makes up for a load costs no effort.
        acting = np.eye(path.shape[1])
        acting[n + 1 :, n] = 0 if load is None else (load[0] / box.half_range).cpu().numpy()
        hold_costs, levels = self._all_hold_costs(), _unit_levels(objective)
        for done in range(1, PASSES + 1):
            path[0, : n + 1] = start
            steps = self._linearised(objective, path, shifts, disturbances, load)
            cost = acting.T @ held_cost_form(objective, *self._rest, np.abs(steps[:, :n, n + 1 :]).max()) @ acting
            terminal = _around_equilibrium(problem.value.forms[0].cpu().numpy(), steps[-1], cost)
            held = HeldProblem(steps, cost, terminal, hold_costs, levels)
            plan = message_times.solve(held, path[:, : n + 1])
            if done < PASSES:
                path = np.nan_to_num(message_times.simulate(held, plan, start)).clip(-FARTHEST, FARTHEST)
        return plan

    def _linearised(
        self, objective: Objective, path: np.ndarray, shifts: Tensor, disturbances: Tensor, load: Tensor | None
    ) -> np.ndarray:
        """Return the map of w over each step of a path ``(K, w)``."""
        n, scale, box = len(objective.setpoint), objective.states.half_range, objective.inputs
        error, _, unit = shifts.new_tensor(path).tensor_split([n, n + 1], 1)
        states = objective.state(error) + shifts[:-1]
        inputs = loaded(torch.cat([box.from_unit(unit), disturbances[:-1]], 1), load)
        step = self._matcher.at(states, inputs)
        jacobians = with_secants(self._matcher, objective, states, inputs, step.jacobian)
        A, B = (jacobians * torch.cat([scale, box.half_range]) / scale[:, None]).tensor_split([n], 2)
        drifts = objective.unit_error(step.mean - shifts[1:])[..., None] - A @ error[..., None] - B @ unit[..., None]
        steps = np.tile(np.eye(path.shape[1]), (len(path), 1, 1))
        steps[:, :n] = torch.cat([A, drifts, B], 2).cpu().numpy()
        return steps

    def _all_hold_costs(self) -> np.ndarray:
        holds, costs = np.array(sorted(self._hold_costs.items())).T
        return np.interp(np.arange(1, holds[-1] + 1), holds, costs, left=np.inf)


def _unit_levels(objective: Objective) -> list[np.ndarray | None]:
    box, levels = objective.inputs, objective.task.input_levels or [None] * len(objective.inputs.centre)
    scales = zip(levels, box.centre.tolist(), box.half_range.tolist(), strict=True)
    return [None if listed is None else (np.array(listed) - middle) / half for listed, middle, half in scales]


def _around_equilibrium(form: np.ndarray, step: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Return a cost to go with the curvature of ``form``, centred on the cheapest equilibrium of a ``step``."""
    n = len(form) - 1
    free, drift = np.arange(len(step)) != n, (step - np.eye(len(step)))[:n]
    conditions = block_diag(cost[free][:, free], np.zeros((n, n)))
    conditions[-n:, :-n], conditions[:-n, -n:] = drift[:, free], drift[:, free].T
    wanted = -np.concatenate([cost[free, n], drift[:, n]])
    error = np.linalg.lstsq(np.nan_to_num(conditions), np.nan_to_num(wanted), rcond=None)[0][:n]
    difference = np.column_stack([np.eye(n), -error.clip(-FARTHEST, FARTHEST)])
    return difference.T @ form[:n, :n] @ difference
