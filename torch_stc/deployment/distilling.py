"""Fit an explicit policy to a controller, by least squares on the situations that the policy itself gets into."""

from __future__ import annotations

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dynamics.first_order import FirstOrderMatcher
from ..estimation import Belief
from ..estimation.covariance import CovarianceMap
from ..estimation.tracker import first_inputs
from ..evaluation import GRAZE
from ..exceptions import RunWarning, deferred_warnings, warn
from ..planning import Controller
from ..planning.link import Link
from ..planning.multiscale.controller import LookaheadController
from ..planning.rehearsal import Rehearsal, rehearse
from .aims import fit_aims
from .explicit import ExplicitController, Fitted, View, linear_inputs
from .fitting import cover, fit_ranges
from .lessons import Teacher, spread_over
from .shrinking import shrink

GROUPS, GROUP_SIZE = 8, 32
# Each round adds so many lessons for each state of the model, from so many runs.
ROUNDS, LESSONS_PER_STATE, PRACTICE_RUNS = 4, 200, 96
CHECK_RUNS = 32
# A run lasts for ten of the longest holds, within these numbers of steps.
LEAST_STEPS, MOST_STEPS = 100, 400
# Runs start at these shares of the way from rest to a point of the region, and meet loads of up to so many half-ranges.
REACHES, LARGEST_LOAD = (0.9, 0.6, 0.4, 0.2), 0.3
# Regrets are fitted as log(1 + regret / (this share of the price)), and only up to a cap.
REGRET_UNIT, REGRET_CAP = 0.3, 2.5
# The first lessons have drifts within so many decades of the planned one.
DRIFT_DECADES = (-0.4, 1.1)
RIDGE = 1e-3
# A total above the original's by the first factor ends the rounds early. Above the second, it is reported.
MATCHED, SHORTFALL = 1.003, 1.03


@torch.no_grad()
def distil(controller: Controller) -> ExplicitController:
    """Return an explicit controller, having checked it against ``controller`` on that one's model."""
    if isinstance(controller, ExplicitController):
        return copy.deepcopy(controller)
    with deferred_warnings():
        school = _School(controller)
        best = None
        for round in range(ROUNDS):
            pupil = school.fit()
            result = school.run(pupil, CHECK_RUNS, 0)
            verdict = school.ratio(result) + school.breach(result)
            if best is None or verdict < best[0]:
                best = verdict, pupil, result
            if round + 1 == ROUNDS or (round and verdict < MATCHED):
                break
            school.practise(pupil, round + 1)
    assert best is not None
    _, pupil, result = best
    faults = [f"costs {school.ratio(result) - 1:.1%} more"] * (school.ratio(result) > SHORTFALL)
    faults += [f"passes state_limits by {school.breach(result):.1%} of a half-range more"] * (
        school.breach(result) > GRAZE
    )
    if faults:
        warn(
            RunWarning(
                f"on the model, the distilled controller {' and '.join(faults)} than the original. Evaluate it before "
                "you use it; narrower state_bounds or a lower max_hold are easier to fit"
            )
        )
    return pupil


class _School:
    """The original's runs on its model, and the lessons so far."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.objective, self.world = controller, controller.objective, controller.motion()
        self.teacher, task = Teacher(controller), controller.objective.task
        self.steps = min(max(LEAST_STEPS, 10 * task.max_hold), MOST_STEPS)
        self.reference = self.run(controller, CHECK_RUNS, 0)
        self.limits = controller.limits if isinstance(controller, LookaheadController) else None
        self.count = LESSONS_PER_STATE * min(self.world.n, 6)

        self.lessons = self.teacher.teach(self._everywhere())
        self.gains, self.aims = self.teacher.gains(self.lessons), fit_aims(controller)
        self.doubt_weights = self._doubt_weights()

    def run(self, controller: Controller, count: int, seed: int) -> Rehearsal:
        """Rehearse from the task's start and from all over the region. Each seed has its own starts."""
        objective, observer, m = self.objective, self.world.observer, self.objective.readings
        region = torch.cat([objective.region()[:m], objective.setpoint.new_tensor([[-1, 1]] * self.world.p)])
        errors, loads = spread_over(region, count, 1000 * seed).split([m, self.world.p], 1)
        errors = errors * errors.new_tensor(REACHES).repeat_interleave(count // len(REACHES))[:, None]
        if objective.task.initial_state is not None:
            start = objective.task.error(objective.task.initial_state).to(errors) / objective.states.half_range[:m]
            errors[::3] = (start + 0.15 * errors[::3]).clamp(*region[:m].T)
        starts = objective.state(pad(errors, (0, self.world.n - m)))
        if observer is None:
            return rehearse(controller, self.world, starts, self.steps, seed=seed)
        starts[:, m:] = observer.start[m:]
        loads = LARGEST_LOAD * loads**3 * objective.inputs.half_range
        return rehearse(controller, self.world, starts, self.steps, loads=loads, seed=seed)

    def ratio(self, result: Rehearsal) -> float:
        """Return the total of a check's runs over the original's, on those starts that the original can handle."""
        rows = self.reference.settled if self.reference.settled.any() else ~self.reference.settled
        return float(result.totals[rows].sum() / self.reference.totals[rows].sum().clamp_min(1e-12))

    def breach(self, result: Rehearsal) -> float:
        """Return how much farther the worst of a check's runs passes the limits, where the original keeps them."""
        return float(
            ((result.breaches - self.reference.breaches) * (self.reference.breaches <= GRAZE)).max().clamp_min(0)
        )

    def practise(self, pupil: Controller, seed: int) -> None:
        """Add lessons from the pupil's own runs. Those at rest are all alike, so they are thinned."""
        beliefs = self.run(pupil, PRACTICE_RUNS, seed).beliefs
        errors = self.objective.unit_error(beliefs.state)
        region = self.objective.region()
        inside = (errors - errors.clamp(*region.T)).abs().amax(1) < 0.3
        heights = self.teacher.height(errors)
        shares = (inside * (heights / self.teacher.price).clamp(0.1, 1) ** 0.5).nan_to_num(0).cumsum(0)
        marks = torch.linspace(0.001, 0.999, self.count, dtype=shares.dtype, device=shares.device)
        rows = torch.searchsorted(shares, marks * shares[-1]).unique()
        self.lessons += self.teacher.teach(beliefs.take(rows))

    def fit(self) -> ExplicitController:
        """Return the controller that fits all lessons so far."""
        lessons, teacher, objective = self.lessons, self.teacher, self.objective
        endless = self.objective.region().new_tensor([[-torch.inf, torch.inf]])
        seen = View(endless, *self.doubt_weights)(lessons.error, lessons.belief)
        view = View(torch.stack([seen.amin(0), seen.amax(0)], 1), *self.doubt_weights)
        heights = teacher.height(lessons.error)
        rbf = cover(
            list(seen[heights.argsort(stable=True)].tensor_split(GROUPS)), min(GROUP_SIZE, 4 ** seen.shape[1] + 4)
        )
        design = Fitted.design(rbf, seen)

        regrets = (lessons.regrets / (REGRET_UNIT * teacher.price)).log1p()
        columns = []
        for regret in regrets.T:
            high = regret.masked_fill(regret > REGRET_CAP, torch.inf)
            columns.append(fit_ranges(design, regret.clamp_max(REGRET_CAP), high, torch.ones_like(high), RIDGE))
        # An input matters where its hold may be chosen, and more finely near rest.
        fineness = (heights.median() / heights).clamp(0.3, 100) ** 0.5
        weights = fineness[:, None] * ((-regrets).exp() + 1e-3)
        linear = linear_inputs(self.gains, lessons.error)
        low, high = ((end - linear).flatten(1).T for end in teacher.ranges(lessons))
        for ends in zip(low, high, weights.repeat_interleave(self.world.p, 1).T, strict=True):
            columns.append(fit_ranges(design, *ends, RIDGE))

        policy, holds = Fitted.of(rbf, torch.stack(columns, 1)), heights.new_tensor(teacher.holds)
        parts = self._small_model(fineness), self.world.observer, view, policy, self.aims, copy.deepcopy(self.limits)
        return ExplicitController(objective.task, *parts, holds=holds, gains=self.gains).to(heights.device)

    def _everywhere(self) -> Belief:
        """Return beliefs all over the region and at all distances from rest, with the doubts of real runs."""
        seen, region, rest = self.reference.beliefs, self.objective.region(), self.teacher.rest
        points = spread_over(torch.cat([region, region.new_tensor([[-2.3, 0.3]])]), self.count)
        errors = rest + (points[:, :-1] - rest) * 10 ** points[:, -1:].clamp_max(0)
        rows = torch.arange(self.count, device=rest.device) * 7919 % len(seen.state)
        beliefs = seen.take(rows)._replace(state=self.objective.state(errors))
        if beliefs.drift is None:
            return beliefs
        # Those runs are too short to show the drifts that months of service can.
        exponents = spread_over(region.new_tensor([DRIFT_DECADES]), self.count)[rows.argsort(stable=True), 0]
        return beliefs._replace(drift=self.world.planned_drift * 10**exponents)

    def _doubt_weights(self) -> tuple[Tensor, float]:
        """Return W and w, such that tr WΣ + w drift² is about what they cost over a hold, relative to the usual."""
        local, world, scale = self.teacher.local, self.world, self.objective.states.half_range
        if world.observer is None:
            return scale.new_zeros(0, 0), 0.0
        flow = world.step_map(local.state, local.input).flow
        hold = max(self.teacher.holds[len(self.teacher.holds) // 2], self.teacher.resting_hold // 2)
        reached, wander, _ = CovarianceMap.step(flow, world.drift(1.0)).repeated(hold)
        curvature = pad(self.teacher.curvature / scale / scale[:, None], (0, world.p, 0, world.p))
        form = reached.T @ curvature @ reached
        usual = (self.reference.beliefs.covariance * form).sum((1, 2)).median().clamp_min(1e-30)
        return form / usual, float((curvature * wander).sum() / usual)

    def _small_model(self, weights: Tensor) -> FirstOrderMatcher:
        """Fit the model along the holds that the lessons choose."""
        lessons, objective, task = self.lessons, self.objective, self.objective.task
        chosen = lessons.inputs.take_along_dim(lessons.regrets.argmin(1)[:, None, None], 1)[:, 0] - lessons.shift
        jitter = 0.2 * spread_over(chosen.new_tensor([[-1, 1]] * self.world.p), len(chosen))
        state, input = objective.state(lessons.error), objective.inputs.from_unit((chosen + jitter).clamp(-1, 1))
        later = self.world.matcher.mean(self.world.matcher.mean(state, input), input)
        steps = len(first_inputs(self.world, task)) + 1
        steps += (task.max_hold + Link.of(task).longest) * (
            (self.world.observer is not None) + (self.limits is not None)
        )
        points = torch.cat([state, later]), input.repeat(2, 1), weights.repeat(2)
        return shrink(self.world.matcher, objective, *points, steps)
