"""Algorithm 1 of the paper. ``docs/paper.md`` lists the departures."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from ..._core.tensors import as_count, identity
from ..._core.user_code import Function
from ...control.controller import Controller
from ...control.objective import Objective
from ...control.policies.grid import HEADS, GridController
from ...control.rbf import RBF, LeastSquares
from ...dynamics import GPDynamics
from ...exceptions import RunWarning, warn
from ...simulation.rehearsal import LOST, NEAR, rehearse
from ...task import Task
from ..planner import BasePlanner, as_model, check_memory
from ..value_iteration import iterate

# In grid spacings. Narrower basis functions leave dips between the points, and wider ones ring.
WIDTH = 1.0
RIDGE = 1e-4
# Far below the error of the RBF fit, and much quicker than the default on a young model's wide covariances.
ROLLOUT_TOLERANCE = 1e-3
# A plan is tried for so many of the longest holds.
CHECKED_HOLDS = 6


@dataclass(frozen=True)
class GridPlanner(BasePlanner):
    """The paper's planner: value iteration over a grid of states, a grid of inputs and every hold.

    It minimises the sum over messages of E[cost + γ (max_hold − hold)], with γ = message_cost / max_hold.
    The states between messages are free. An ``input_cost`` is charged once per message, like the state's.
    It refuses an observer, limits, levels, loss, wake, disturbances, a price of moves and a budget.

    Args:
        state_points: Grid points per state.
        input_points: Grid points per input.
        iterations: Sweeps of value iteration, the paper's N_ite.
        charge_next_hold: Apply γ to the hold that the policy would choose at the next message, as the paper
            prints it, and not to the hold being chosen. The price then barely steers the holds.
    """

    _: KW_ONLY
    state_points: int = 11
    input_points: int = 11
    iterations: int = 30
    charge_next_hold: bool = False

    explores_greedily = True

    def __post_init__(self) -> None:
        for name, least in {"state_points": 2, "input_points": 2, "iterations": 1}.items():
            vars(self)[name] = as_count(getattr(self, name), name, least=least)
        vars(self)["charge_next_hold"] = bool(self.charge_next_hold)

    @torch.no_grad()
    def plan(self, model: GPDynamics | Function, task: Task) -> Controller:
        """Return the RBF policies for ``task``, on the model's device. The model may be equations."""
        model = as_model(model, task)
        self.check(task, observer=model.observer is not None)
        objective = Objective(task).to(model.device)
        errors, inputs, spacing = self._grids(objective)
        paths = model.rollout(objective.state(errors), inputs[:, None], task.max_hold, tolerance=ROLLOUT_TOLERANCE)
        # One option per (hold, input), the longest holds first so that they win ties.
        holds = torch.arange(task.max_hold, task.min_hold - 1, -1, device=model.device)
        mean, covariance = (part.movedim(2, 0)[holds - 1].flatten(0, 1) for part in vars(paths).values())
        inputs, holds = inputs.repeat(len(holds), 1), holds.repeat_interleave(len(inputs))
        costs = objective.stage_cost(mean, covariance, inputs[:, None])
        gamma, rest = task.message_cost / task.max_hold, errors.abs().sum(1).argmin()

        def choose(expected: Tensor) -> tuple[Tensor, Tensor]:
            silence = expected[..., 1] if self.charge_next_hold else holds[:, None]
            return (costs + expected[..., 0] - gamma * silence).nan_to_num(torch.inf).min(0)

        def backup(expected: Tensor) -> Tensor:
            # Basis functions vanish away from the grid, so each is fitted such that zero is its worst case.
            value, best = choose(expected)
            return torch.stack([value - value.max(), holds[best] - task.min_hold], 1)

        transform, centres = identity(errors)[None] / (WIDTH * spacing), errors[None] / (WIDTH * spacing)
        joint = RBF(transform, centres, errors.new_zeros(len(errors), 2))
        fit = LeastSquares(joint, errors, RIDGE)
        ends = objective.unit_belief(mean, covariance)
        value, best = choose(iterate(joint, fit, ends, backup, self.iterations - 1))
        targets = [(value - value.max())[:, None], objective.inputs.to_unit(inputs[best])]
        targets.append((holds[best] - task.min_hold)[:, None].double())
        rbfs = {name: RBF(transform, centres, fit(target)) for name, target in zip(HEADS, targets, strict=True)}
        ceiling = float(value.max() - value[rest])
        controller = GridController(task, rbfs, model.reduced(), ceiling).to(model.device)
        self._check_holds_the_plant(controller)
        return controller

    def _check_holds_the_plant(self, controller: Controller) -> None:
        """Warn if the policies lose the model from a start near the setpoint, as a coarse grid's may."""
        objective, axes = controller.objective, identity(controller.objective.setpoint)
        starts, steps = objective.state(NEAR * torch.cat([axes, -axes])), CHECKED_HOLDS * controller.task.max_hold
        ends = rehearse(
            controller, controller.predictor(), starts, steps, functions="mean", patience=CHECKED_HOLDS
        ).ends
        if not (objective.unit_error(ends).abs() < LOST).all():
            warn(
                RunWarning(
                    f"even on the model, the policies of a grid of {self.state_points} points per state lose the plant "
                    "from near its setpoint. Raise state_points or input_points, lower max_hold, or use the default "
                    "planner"
                )
            )

    def _grids(self, objective: Objective) -> tuple[Tensor, Tensor, float]:
        """Return the grid's unit errors ``(S, n)``, its inputs ``(U, p)``, and its spacing."""
        spacing = 2 / (self.state_points - 1)
        steps = torch.arange(self.state_points, device=objective.setpoint.device)
        # Shifted by at most half a spacing, so that the setpoint is a grid point.
        axes = ((objective.region()[:, :1] / spacing).round() + steps) * spacing
        levels = torch.linspace(-1, 1, self.input_points, dtype=axes.dtype, device=axes.device)
        p = len(objective.inputs.centre)
        inputs = objective.inputs.from_unit(torch.cartesian_prod(*[levels] * p).reshape(-1, p))
        return torch.cartesian_prod(*axes).reshape(-1, len(axes)), inputs, spacing

    def check(self, task: Task, *, observer: bool = False) -> None:
        reasons = {
            "an observer: its policies take a known state": observer,
            "state_limits: it does not see the states between messages": task.state_limits is not None,
            "input_levels: its input policy interpolates": task.input_levels is not None,
            "loss: its holds always end on time": task.loss > 0,
            "disturbance_bounds: its policies take the state alone": task.disturbance_bounds is not None,
            "move_cost: its policies do not know the last input": task.move_cost is not None,
            "wake: its holds do not allow for a window": task.wake,
            "segments: its policies give one input for each hold": task.segments > 1,
            "message_budget: its policies do not know the last messages": task.message_budget is not None,
        }
        for reason in (reason for reason, found in reasons.items() if found):
            raise ValueError(f"GridPlanner cannot plan with {reason}; use the default planner")
        n, p = len(task.state_bounds), len(task.input_bounds)
        states, inputs = self.state_points**n, self.input_points**p
        check_memory(
            states * inputs * task.max_hold * (states + 6 * n * (n + 1)) + 5 * states**2,
            f"a grid of {states:,} states, {inputs:,} inputs and {task.max_hold} holds",
            "lower state_points or input_points, or use MultiscalePlanner",
        )
