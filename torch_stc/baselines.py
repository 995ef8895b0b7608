"""Classical controllers to compare with. They run, save and evaluate like any ``Controller``."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._core.tensors import CPU, Array, as_count, as_number, as_tensor, as_vector
from .control import Controller
from .control.equilibrium import find_equilibrium
from .control.objective import Objective
from .control.rules.budget import Budget
from .control.rules.windows import WindowRule
from .control.situation import Situation
from .dynamics import GPDynamics, Observer
from .dynamics.first_order import FirstOrderMatcher
from .dynamics.local_model import LocalModel
from .dynamics.posterior import linear_posterior
from .exceptions import RunWarning, deferred_warnings, warn
from .planning.lq_design import LQDesign
from .planning.planner import as_model, check_memory
from .planning.riccati import HeldLQ, Linearisation, Regulator
from .planning.rule_design import design_moves
from .task import Task, check_task

__all__ = ["periodic_lqr", "self_triggered_lqr", "send_on_delta"]

# Send-on-delta holds an unstable plant for no longer than its errors take to grow by this factor.
MOST_GROWTH = 5.0
# A plain controller takes the best of so many periods.
PERIODS = 12


def periodic_lqr(
    model: GPDynamics | tuple[Array, Array],
    task: Task,
    *,
    hold: int,
    input_weight: float = 0.01,
    resting_input: Array | None = None,
) -> Controller:
    """Return LQR that sends every ``hold`` steps, designed with the cost between messages included.

    Args:
        model: A learned model, which is linearised where it rests. With an observer, this is LQG. Or the
            matrices (A, B) of one plant step, e' = A e + B (u − resting_input) with e = x − setpoint, or a
            discrete python-control system.
        task: Its costs are taken to second order, and inputs are clipped to its bounds.
        hold: The period, from the task's ``min_hold`` to its ``max_hold``.
        input_weight: An extra cost on the input. At 1, a half-range of it costs as much as a half-range of
            the most expensive state.
        resting_input: For a linear model, the input that holds the setpoint, ``(p,)``. By default zero.
    """
    hold = _allowed_hold(hold, "hold", check_task(task))
    return design_periodic(linearise(model, task, resting_input), hold, input_weight)


def self_triggered_lqr(
    model: GPDynamics | tuple[Array, Array],
    task: Task,
    *,
    input_weight: float = 0.01,
    resting_input: Array | None = None,
) -> Controller:
    """Return LQR that holds its input for as long as its Lyapunov function is predicted to fall.

    The gain and the function eᵀPe are those of ``periodic_lqr`` at ``min_hold``, and the arguments are
    the same. A larger ``input_weight`` usually gives longer holds.
    """
    plant = linearise(model, check_task(task), resting_input)
    lq, regulator = _design(plant, task.min_hold, input_weight)
    flows = _powers(lq.step, task.max_hold)[task.min_hold - 1 :, : lq.sizes[0] + 1]
    parts = {"gain": regulator.gain, "form": regulator.form, "flows": flows}
    tensors = {name: plant.local.state.new_tensor(part) for name, part in parts.items()}
    controller = _SelfTriggeredLQR(task, plant.matcher, plant.observer, **tensors)
    controller.move_rule = design_moves(plant.objective, lq, regulator, plant.local.input)
    return controller.to(plant.local.state.device)


def send_on_delta(
    model: GPDynamics | tuple[Array, Array],
    task: Task,
    *,
    delta: Array,
    hold: int | None = None,
    heartbeat: int | None = None,
    input_weight: float = 0.01,
    resting_input: Array | None = None,
) -> Controller:
    """Return LQR behind a node that sends when a reading has moved, as battery sensors do. It sets ``wake``.

    Args:
        model: As for ``periodic_lqr``.
        task: As for ``periodic_lqr``.
        delta: How far a reading may move from the last that was sent, in its own units. One number, or ``(n,)``,
            with inf for one that is not watched.
        hold: The period that the gain is designed for. By default ``heartbeat``.
        heartbeat: The longest silence. By default ``max_hold``, or on an unstable plant the steps in which an error
            grows fivefold.
        input_weight: As for ``periodic_lqr``.
        resting_input: As for ``periodic_lqr``.
    """
    n, margin = len(check_task(task).state_bounds), as_tensor(delta, "delta", device=CPU, finite=False).detach()
    if margin.shape not in ((), (1,), (n,)) or not (margin > 0).all():
        raise ValueError(f"delta must be one positive number, or one for each of the {n} states, found {delta!r}")
    with deferred_warnings():
        task = replace(task, wake=True)
    plant = linearise(model, task, resting_input)
    heartbeat = _longest_silence(plant) if heartbeat is None else _allowed_hold(heartbeat, "heartbeat", task)
    hold = heartbeat if hold is None else _allowed_hold(hold, "hold", task)
    controller = design_periodic(plant, hold, input_weight, heartbeat)
    nothing = torch.zeros_like(task.setpoint)
    controller.window_rule = WindowRule(margin + nothing, nothing, nothing, predicts=False)
    return controller.to(plant.local.state.device)


def plain_controller(model: GPDynamics, task: Task) -> Controller | None:
    """Return periodic LQG at the period that suits it at rest, if any. It is not part of the public API."""
    with deferred_warnings():
        on_a_timer = replace(task, wake=False, input_price=None, message_budget=None)
        period = budget.period if (budget := Budget.of(task)) else 0
        design = LQDesign.of(model, on_a_timer, task.max_hold, PERIODS, period)
        try:
            return periodic_lqr(model, task, hold=design.longest_hold_within_the_band())
        except ValueError:
            return None


def _allowed_hold(value: int, name: str, task: Task) -> int:
    hold = as_count(value, name)
    if (budget := Budget.of(task)) is not None and hold < budget.period:
        raise ValueError(f"{name} is {hold}, but the task's message_budget needs at least {budget.period}")
    if not task.min_hold <= hold <= task.max_hold:
        raise ValueError(f"{name} is {hold}, but the task allows {task.min_hold} to {task.max_hold}")
    return hold


def _longest_silence(plant: Linearised) -> int:
    task, A = plant.objective.task, plant.local.jacobian[:, : len(plant.local.state)]
    growth = max(float(np.abs(np.linalg.eigvals(A.cpu().numpy())).max()), 1 + 1e-12)
    shortest = max(task.min_hold, budget.period if (budget := Budget.of(task)) else 1)
    return min(max(int(math.log(MOST_GROWTH, growth)), shortest), task.max_hold)


class Linearised(NamedTuple):
    """A model where it rests."""

    objective: Objective
    local: Linearisation
    matcher: LocalModel
    observer: Observer | None


def design_periodic(plant: Linearised, hold: int, input_weight: float, heartbeat: int | None = None) -> Controller:
    """Return the LQR that is designed for ``hold``. It orders that hold, or else the ``heartbeat``."""
    lq, regulator = _design(plant, hold, input_weight)
    gain = plant.local.state.new_tensor(regulator.gain)
    controller = _PeriodicLQR(plant.objective.task, plant.matcher, plant.observer, gain=gain, hold=heartbeat or hold)
    controller.move_rule = design_moves(plant.objective, lq, regulator, plant.local.input)
    return controller.to(gain.device)


def linearise(model: Any, task: Task, resting_input: Array | None) -> Linearised:
    if task.state_limits is not None:
        warn(RunWarning("LQR does not know state_limits, and may cross them; use the default planner to keep them"))
    # A system of python-control is callable too.
    if not callable(model) or hasattr(model, "ninputs") or hasattr(model, "A"):
        local = _given(model, task, resting_input)
        centre, noise = torch.cat([local.state, local.input]), torch.zeros_like(local.state)
        matcher = FirstOrderMatcher(linear_posterior(centre, local.next_state, local.jacobian, noise))
        return Linearised(Objective(task), local, matcher, None)
    model = as_model(model, task)
    if resting_input is not None:
        raise ValueError("a learned model finds its own resting input; leave resting_input out")
    objective, matcher = Objective(task, model.observer).to(model.device), model.reduced(task.sizes[2])
    return Linearised(objective, find_equilibrium(matcher, objective), matcher, model.observer)


def _design(plant: Linearised, hold: int, input_weight: float) -> tuple[HeldLQ, Regulator]:
    lq = HeldLQ(plant.objective, plant.local, as_number(input_weight, "input_weight"))
    regulator = lq.regulator(hold)
    if not np.isfinite(regulator.rate):
        raise ValueError(f"no gain stabilises this linear model with a hold of {hold}; check it, or hold for less")
    return lq, regulator


def _powers(step: np.ndarray, count: int) -> np.ndarray:
    """Return the first ``count`` powers of a matrix, by doubling. They stop growing before they overflow."""
    check_memory(4 * count * step.size, f"a table of {count:,} holds", "lower max_hold")
    powers = step[None]
    while len(powers) < count:
        powers = np.concatenate([powers, (powers[-1] @ powers).clip(-1e30, 1e30)])
    return powers[:count]


def _given(model: Any, task: Task, resting_input: Array | None) -> Linearisation:
    n, p, d = task.sizes
    if d:
        raise ValueError("A and B do not say what the task's disturbances do; pass a learned model, or leave them out")
    if hasattr(model, "isdtime") and hasattr(model, "A"):
        if model.dt is None:
            raise ValueError("the system's time base is unspecified; set its dt, or pass the pair (A, B)")
        if not model.isdtime(strict=True):
            raise ValueError("the system is continuous; sample it at the plant's step with system.sample(dt)")
        model = model.A, model.B
    if not isinstance(model, tuple | list) or len(model) != 2:
        raise TypeError(f"model must be a GPDynamics or a pair (A, B), found {type(model).__name__}")
    A, B = as_tensor(model[0], "A", device=CPU).detach(), as_tensor(model[1], "B", device=CPU).detach()
    if (A.shape, B.shape) != ((n, n), (n, p)):
        raise ValueError(
            f"A and B have shapes {tuple(A.shape)} and {tuple(B.shape)}, but the task needs {(n, n)} and {(n, p)}"
        )
    resting_input = [0.0] * p if resting_input is None else resting_input
    input = as_vector(resting_input, "resting_input", p, f"input_bounds describes {p} inputs")
    return Linearisation(task.setpoint, input, task.setpoint, torch.zeros_like(A), torch.cat([A, B], 1))


class _Linear(Controller):
    _gain: Tensor

    def _act(self, situation: Situation) -> tuple[Tensor, Tensor, Tensor]:
        """Return z = (unit error, 1), the clipped unit input as the design sees it, and the input itself."""
        box, shift = self.objective.inputs, situation.input_shift()
        z = torch.nn.functional.pad(self.objective.unit_error(situation.planned_state()), (0, 1), value=1.0)
        input = box.clip(box.from_unit(z @ self._gain.T) + shift)
        return z, box.to_unit(input - shift), input


class _PeriodicLQR(_Linear, kind="periodic_lqr"):
    def __init__(
        self, task: Task, matcher: LocalModel | None, observer: Observer | None, *, gain: Tensor, hold: int
    ) -> None:
        super().__init__(task, matcher, observer)
        self._register(_gain=gain)
        self._hold = hold

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        input = self._act(situation)[2]
        return input, torch.full_like(input[:, 0], self._hold)

    def pack(self) -> dict[str, Any]:
        return {"gain": self._gain, "hold": self._hold}


class _SelfTriggeredLQR(_Linear, kind="self_triggered_lqr"):
    _form: Tensor
    _flows: Tensor

    def __init__(
        self,
        task: Task,
        matcher: LocalModel | None,
        observer: Observer | None,
        *,
        gain: Tensor,
        form: Tensor,
        flows: Tensor,
    ) -> None:
        super().__init__(task, matcher, observer)
        self._register(_gain=gain, _form=form, _flows=flows)

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        z, unit, input = self._act(situation)
        ahead = torch.cat([z, unit], 1) @ self._flows.mT
        values = (ahead @ self._form * ahead).sum(-1)
        # At rest the function is zero up to rounding, and there is no reason to send.
        falling = values.diff(dim=0) <= 1e-14 * self._form.abs().max()
        return input, self.objective.task.min_hold + falling.cumprod(0).sum(0)

    def pack(self) -> dict[str, Any]:
        return {"gain": self._gain, "form": self._form, "flows": self._flows}
