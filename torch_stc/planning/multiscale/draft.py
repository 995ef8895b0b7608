"""The part of a plan that needs no value iteration: the resting point, and the Riccati solutions around it."""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...dynamics import GPDynamics
from ...estimation import Motion
from ...task import Task
from ..holds import spaced_holds, thinned
from ..limits import Limits, recoverable
from ..objective import Objective
from ..resting import pinned, resting_point
from ..riccati import HeldLQ, minimum
from .controller import LookaheadController
from .estimation_cost import EstimationCost
from .route import Route
from .shortcut import Shortcut
from .value import Value
from .waste import Waste

PLANNING_HOLDS = 6
# A hold that costs this many times more than the best one at rest is not searched, unless it is at most so many steps.
USELESS, ALWAYS_USEFUL = 10.0, 20
# The innermost level reaches this far, in half-ranges, unless noise blurs more than that.
FINEST = 0.02
LARGEST_FORM = 1e50
# In up to so many states, the centres are dense enough to correct one quadratic alone.
DENSE = 2
# The spans and rounds of a decision's search. Around a full turn, the best input may be far from every start.
QUICK, THOROUGH = ((2.0,), 1), ((2.0, 0.5), 2)


class Draft:
    """The linear-quadratic plan for a model and a task.

    Attributes:
        rest: The model, linearised where it rests.
        regulators: Of at most ``most_holds`` holds of up to ``longest`` steps, longest first.
        resting: The regulator of the hold that is cheapest at rest.
        doubt: The covariance that decisions start from there.
        planning_holds: The few holds that value iteration uses.
        floor: The least of the cost to go.
    """

    def __init__(self, model: GPDynamics, task: Task, longest: int, most_holds: int) -> None:
        objective = self.objective = Objective(task, model.observer).to(model.device)
        self.observer, self.matcher = model.observer, pinned(model.reduced(), objective)
        motion = Motion(self.matcher, model.observer, objective.inputs.half_range)
        rest = resting_point(self.matcher, objective)
        noise = motion.linear(self.matcher.at(rest.state[None], rest.input[None]))[1]
        self.rest = rest._replace(covariance=noise[0, : motion.n, : motion.n])

        lag = self.lag = task.delay + (0 if model.observer is None else model.observer.dead_time)
        doubt = partial(motion.resting_doubt, rest.state, rest.input, lag=lag)
        self.lq = HeldLQ(objective, self.rest, doubt=doubt if lag or model.observer else None)
        self.regulators = {hold: self.lq.regulator(hold) for hold in spaced_holds(task.min_hold, longest, most_holds)}
        if (useful := self._longest_useful_hold()) < longest:
            holds = spaced_holds(task.min_hold, useful, most_holds)
            self.regulators = {hold: self.lq.regulator(hold) for hold in holds}
        resting_hold = self.resting_hold = min(reversed(self.regulators), key=lambda hold: self.regulators[hold].rate)
        self.resting, self.doubt = self.regulators[resting_hold], doubt(resting_hold)
        self.planning_holds = thinned(list(self.regulators), PLANNING_HOLDS, keeping=resting_hold)

        self.curvature = self.resting.form[:-1, :-1]
        finest = FINEST**2 * np.trace(self.curvature) / len(self.curvature)
        self.floor = finest + (self.resting.form * self.lq.blur(resting_hold)).sum()
        self.forms = self._tensor(self._turns() if objective.swings() and motion.n <= DENSE else self._schedules())
        self.limits = Limits.of(objective, rest)

    def _longest_useful_hold(self) -> int:
        """Return the hold beyond which even a plant at rest costs far too much, as an unstable one soon does."""
        least = min(regulator.rate for regulator in self.regulators.values())
        affordable = least + USELESS * abs(least)
        useful = max(hold for hold, regulator in self.regulators.items() if not regulator.rate > affordable)
        return max(useful, ALWAYS_USEFUL)

    def controller(self, route: Route | None, *, exploring: bool = False) -> LookaheadController:
        """Return a controller that searches up to the quadratics alone. For ``exploring``, it hurries."""
        objective, n = self.objective, self.lq.sizes[0]
        spans, rounds = THOROUGH if objective.swings() and not exploring else QUICK
        plain = self.limits is None and objective.task.input_levels is None and route is None
        return LookaheadController(
            objective.task,
            self.matcher,
            self.observer,
            Value(self.forms, objective.region(), None),
            self.limits,
            route,
            self._shortcut() if exploring and plain and np.isfinite(self.resting.rate) else None,
            # The quadratics know no saturation, and with hidden states the fitted value is too coarse to add it.
            recoverable=None if self.observer is None else recoverable(objective, self.rest),
            waste=Waste.of(objective, self.rest, np.abs(self.lq.cost[:n, :n]).max()),
            holds=tuple(self.regulators),
            rate=float(self.resting.rate) if np.isfinite(self.resting.rate) else 0.0,
            gains=self._tensor(np.stack([regulator.gain for regulator in self.regulators.values()])),
            rest=torch.cat([objective.unit_error(self.rest.state), objective.inputs.to_unit(self.rest.input)]),
            spans=spans,
            rounds=rounds,
        ).to(self.forms.device)

    def resting_spread(self) -> np.ndarray:
        """Return each reading's deviation when a message comes at rest, in half-ranges, or 0 if it cannot rest."""
        link, m = self.lq.link, self.objective.readings
        blurs = [self.lq.blur(self.resting_hold + overrun).diagonal()[:m] for overrun in range(len(link.odds))]
        return np.sqrt(np.dot(link.odds, blurs).clip(0)) if np.isfinite(self.resting.rate) else np.zeros(m)

    def estimation_cost(self) -> EstimationCost | None:
        """Return what the filter's covariance costs, if there is a filter and some hold stabilises the plant."""
        if self.observer is None or not np.isfinite(self.resting.rate):
            return None
        motion = Motion(self.matcher, self.observer, self.objective.inputs.half_range)
        return EstimationCost.of(motion, self.rest, self.lq, self.regulators, self.lag)

    def _shortcut(self) -> Shortcut:
        holds, n = list(self.regulators), self.lq.sizes[0]
        forms = np.stack([self.lq.ahead(self.resting.form, hold) for hold in holds])
        forms[:, n, n] -= self.resting.rate * np.array(holds)
        flows = np.stack([self.lq.span(hold - 1).flow for hold in holds])
        return Shortcut(*map(self._tensor, (forms, flows, self.lq.step, np.array(holds))))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return self.rest.state.new_tensor(array)

    def _turns(self) -> np.ndarray:
        """Return the resting form, and its copies a turn away, so that their least has no seam.

        Around a full turn the input saturates. Schedules of shorter holds ignore that, and would cut false valleys.
        """
        form = self.resting.form.copy()
        form[-1, -1] += self.floor
        forms = [form]
        for index, turns in itertools.product(self.objective.task.angles, (-1, 1)):
            shift = np.eye(len(form))
            shift[index, -1] = turns * math.tau / float(self.objective.states.half_range[index])
            forms.append(shift.T @ form @ shift)
        return np.stack(forms)

    def _schedules(self) -> np.ndarray:
        """Return the forms of "k holds of one length, then the resting hold for ever", all at least the floor."""
        forms, rate = [self.resting.form], self.resting.rate
        rounding = 1e-6 * np.abs(self.curvature).max()
        for hold in self.planning_holds if np.isfinite(rate) else ():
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
