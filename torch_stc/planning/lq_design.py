"""The linear-quadratic design: the model's equilibrium, and the Riccati solution of each hold around it."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from torch import Tensor

from ..bands import edges
from ..control import RecedingController
from ..control.equilibrium import find_equilibrium, past_dead_zones, redundant_inputs
from ..control.holds import spaced_holds, thinned
from ..control.limits import Limits
from ..control.link import Link
from ..control.objective import Objective
from ..control.policies.receding.value import LQRGains, Value
from ..control.quadratic_forms import minimum
from ..dynamics import GPDynamics, Observer
from ..dynamics.local_model import LocalModel
from ..estimation import Predictor
from ..task import Task
from .riccati import HeldLQ, Regulator
from .rule_design import design_moves, design_window

PLANNING_HOLDS = 6
# A hold that costs this many times more than the best one at rest is not searched, unless it is at most so many steps.
USELESS, ALWAYS_USEFUL = 10.0, 20
# The innermost level reaches this far, in half-ranges, unless noise spreads the state more than that.
FINEST = 0.02
LARGEST_FORM = 1e50
# The spread at rest allows for more lost messages in a row than a plan can afford to.
CHECKED_OVERRUN = 25
# The cost of a redundant input, per step and squared half-range, as a share of the state cost's curvature.
REDUNDANCY_WEIGHT = 3e-4


class LQDesign:
    """The linear-quadratic plan for a model and a task.

    Attributes:
        equilibrium: The model, linearised there.
        regulators: Of at most ``most_holds`` holds of up to ``longest`` steps, and of ``period``. Longest first.
        sustainable: Those of ``period`` steps or more, which a budget lets a run keep up.
        resting: The one of these that is cheapest at rest.
        covariance: The covariance that decisions start from there.
        planning_holds: The few holds that value iteration uses.
        floor: The least of the cost to go.
        window_rule: With ``wake``, what gives each order its window.
        move_rule: With ``move_cost``, what keeps an input that is not worth moving.
    """

    def __init__(
        self, matcher: LocalModel, observer: Observer | None, task: Task, longest: int, most_holds: int, period: int = 0
    ) -> None:
        objective = self.objective = Objective(task, observer).to(matcher.device)
        self.observer, self.matcher = observer, matcher
        predictor = self.predictor = Predictor(matcher, observer, objective.inputs.half_range, wake=task.wake)
        equilibrium = past_dead_zones(self.matcher, objective, find_equilibrium(self.matcher, objective))
        if matcher.posterior.support is not None:
            # The design at rest serves everywhere, so it must not take on the doubt of a setpoint beyond the data.
            matcher.posterior.support.reach(matcher.points(equilibrium.state[None], equilibrium.input[None])[0])
        noise = predictor.linear(self.matcher.at(equilibrium.state[None], equilibrium.input[None]))[1]
        self.equilibrium = equilibrium._replace(covariance=noise[0, : predictor.n, : predictor.n])

        lag = self.lag = task.delay + (0 if observer is None else observer.dead_time)
        covariance = partial(predictor.resting_covariance, equilibrium.state, equilibrium.input, lag=lag)
        self.lq = HeldLQ(objective, self.equilibrium, covariance=covariance if lag or observer else None)

        def regulators(longest: int) -> dict[int, Regulator]:
            holds = {*spaced_holds(task.min_hold, longest, most_holds), max(period, task.min_hold)}
            return {hold: self.lq.regulator(hold) for hold in sorted(holds, reverse=True)}

        self.regulators = regulators(longest)
        if (useful := self._longest_useful_hold()) < longest:
            self.regulators = regulators(useful)
        self.sustainable = {hold: regulator for hold, regulator in self.regulators.items() if hold >= period}
        resting_hold = self.resting_hold = min(reversed(self.sustainable), key=lambda hold: self.regulators[hold].rate)
        self.resting, self.covariance = self.regulators[resting_hold], covariance(resting_hold)
        self.planning_holds = thinned(list(self.regulators), PLANNING_HOLDS, keeping=resting_hold)

        self.curvature = self.resting.form[:-1, :-1]
        finest = FINEST**2 * np.trace(self.curvature) / len(self.curvature)
        self.floor = finest + (self.resting.form * self.lq.covariance_after(resting_hold)).sum()
        self.limits = Limits.of(objective, equilibrium)
        self.window_rule, self.move_rule = None, design_moves(objective, self.lq, self.resting, equilibrium.input)
        if task.wake:
            self.window_rule = design_window(
                objective, predictor, self.equilibrium, self.lq, self.resting, resting_hold, lag
            )

    @classmethod
    def of(cls, model: GPDynamics, task: Task, longest: int, most_holds: int, period: int = 0) -> LQDesign:
        return cls(model.reduced(task.sizes[2]), model.observer, task, longest, most_holds, period)

    def _longest_useful_hold(self) -> int:
        """Return the hold beyond which even a plant at rest costs far too much, as an unstable one soon does."""
        least = min(regulator.rate for regulator in self.regulators.values())
        affordable = least + USELESS * abs(least)
        useful = max(hold for hold, regulator in self.regulators.items() if not regulator.rate > affordable)
        return max(useful, ALWAYS_USEFUL)

    @property
    def growth(self) -> float:
        """The factor by which an error at rest grows in each step of a silence."""
        n = self.predictor.n
        return float(np.abs(np.linalg.eigvals(self.lq.step[:n, :n])).max())

    def controller(self, *, far: bool = True) -> RecedingController:
        """Return a controller whose cost to go is the quadratics alone. Only ``far`` states need more than one."""
        objective, rest, rate = self.objective, self.equilibrium, float(self.resting.rate)
        forms = self._tensor(self._hold_sequences(self.planning_holds if far and math.isfinite(rate) else []))
        value = Value(forms, objective.region(), None, rate if math.isfinite(rate) else 0.0)
        gains = self._tensor(np.stack([regulator.gain for regulator in self.regulators.values()]))
        lqr = LQRGains(
            tuple(self.regulators), gains, objective.unit_error(rest.state), objective.inputs.to_unit(rest.input)
        )
        resting_rate = max(abs(rate - float(objective.effort(rest.input))), self.lq.link.price / self.resting_hold)
        controller = RecedingController(
            objective.task, self.matcher, self.observer, value, lqr, self.limits, self._redundant(), resting_rate
        )
        controller.window_rule, controller.move_rule = self.window_rule, self.move_rule
        return controller.to(forms.device)

    def _redundant(self) -> Tensor:
        """Return the mixes of inputs that need a faint cost. An ``input_cost`` breaks their ties already."""
        directions, n = redundant_inputs(self.objective, self.equilibrium), self.predictor.n
        root = (REDUNDANCY_WEIGHT * np.abs(self.lq.cost[:n, :n]).max()) ** 0.5
        return root * (directions if self.objective.input_cost is None else directions[:0])

    def resting_spread(self) -> np.ndarray:
        """Return each reading's deviation when a message comes at rest, in half-ranges, or 0 if it cannot rest."""
        task, m = self.objective.task, self.objective.readings
        if not np.isfinite(self.resting.rate):
            return np.zeros(m)
        spread = self._spread_after(self.resting_hold)
        # A window bounds only unpredicted moves. The move from rounding to a level is predicted, so it stays.
        if self.window_rule is None or task.input_levels is not None:
            return spread
        margin = (self.window_rule.margin / self.objective.states.half_range[:m]).cpu().numpy()
        return np.minimum(spread, margin + self._spread_after(task.min_hold))

    def half_widths(self) -> np.ndarray:
        """Return those of the task's band, in half-ranges. Within them a reading may stray for free."""
        widths, scale = self.objective.task.widths, self.objective.states.half_range[: self.objective.readings].cpu()
        if widths is None:
            return np.zeros(len(scale))
        low, high = edges(widths)
        return ((high - low) / 2 / scale).numpy()

    def longest_hold_within_the_band(self) -> int:
        """Return the resting hold, or a longer one that keeps the readings three deviations inside their band."""
        stable = (hold for hold, regulator in self.sustainable.items() if math.isfinite(regulator.rate))
        within = (hold for hold in stable if (3 * self._spread_after(hold) < self.half_widths()).all())
        return max([self.resting_hold, *within])

    def _spread_after(self, hold: int) -> np.ndarray:
        odds, m = Link.of(self.objective.task, CHECKED_OVERRUN).odds, self.objective.readings
        variances = [self.lq.covariance_after(hold + overrun).diagonal()[:m] for overrun in range(len(odds))]
        return np.sqrt(np.dot(odds, variances).clip(0))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return self.equilibrium.state.new_tensor(array)

    def _hold_sequences(self, holds: list[int]) -> np.ndarray:
        """Return the forms of "k holds of one length, then the resting hold for ever", all at least the floor."""
        forms, rate = [self.resting.form], self.resting.rate
        rounding = 1e-6 * np.abs(self.curvature).max()
        for hold in holds:
            form = self.resting.form
            for count in range(1, 65):
                form = self.lq.backup(form, hold)[0]
                form[-1, -1] -= rate * (hold + self.lq.link.overrun)
                # On a mode that is unstable and hardly reached, rounding grows until the cost turns negative.
                if not np.abs(form).max() < LARGEST_FORM or np.linalg.eigvalsh(form[:-1, :-1]).min() < -rounding:
                    break
                if count in (1, 2, 3, 5, 8, 16, 32, 64):
                    forms.append(form.copy())
        stacked = np.stack(forms)
        stacked[:, -1, -1] += [self.floor - min(minimum(form), 0) for form in forms]
        return stacked
