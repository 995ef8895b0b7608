"""Fit an explicit policy to a controller by imitation, with samples from the policy's own runs (DAgger)."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm.auto import tqdm

from .._core.batches import joined, on_host, take
from .._core.coordinates import Box, spread_over
from ..control import Controller
from ..control.link import Link
from ..control.policies.explicit import ExplicitController, PolicyFeatures, RBFNetwork, linear_inputs
from ..dynamics.local_model import LocalModel
from ..estimation import Belief
from ..estimation.estimator import first_inputs
from ..estimation.maps import CovarianceMap
from ..estimation.silence import Striding, legs
from ..exceptions import RunWarning, deferred_warnings, warn
from ..simulation.rehearsal import Rehearsal, rehearse
from ..task import BREACH_TOLERANCE
from .coasting_design import design_coasting
from .expert import Expert
from .least_squares import cover, fit_ranges
from .model_reduction import reduce_model
from .target_map import fit_target_map

GROUPS, GROUP_SIZE = 8, 32
# Each round adds so many samples for each state of the model, from so many runs.
ROUNDS, SAMPLES_PER_STATE, RUNS_PER_ROUND = 4, 200, 96
CHECK_RUNS = 32
# A search under a band, a price or a budget is slower, so the last check against it has only so many.
SLOW_CHECK_RUNS = 12
# A run lasts for ten of the longest holds, within these numbers of steps, and for at most so many holds at rest.
LEAST_STEPS, MOST_STEPS, MOST_HOLDS = 100, 400, 150
# Runs start at these shares of the way from rest to a point of the region, and meet loads of up to so many half-ranges.
REACHES, LARGEST_LOAD = (0.9, 0.6, 0.4, 0.2), 0.3
# Regrets are fitted as log(1 + regret / (this share of the price)), and only up to a cap.
REGRET_UNIT, REGRET_CAP = 0.3, 2.5
# The first samples have drifts within so many decades of the planned one.
DRIFT_DECADES = (-0.4, 1.1)
RIDGE = 1e-3
# A total above the original's by the first factor ends the rounds early. Above the second, it is reported.
MATCHED, SHORTFALL = 1.012, 1.03
# A ratio within so many deviations of that is checked again, up to so many times.
SURE, MORE_CHECKS = 2.5, 2


@torch.no_grad()
def distil(controller: Controller, progress: bool = True) -> ExplicitController:
    """Return an explicit controller, having checked it against ``controller`` on that one's model."""
    if isinstance(controller, ExplicitController):
        return copy.deepcopy(controller)
    if controller.objective.task.segments > 1:
        raise ValueError("an explicit policy gives one input for each hold; plan with segments=1 to distil or export C")
    # The stages are the first samples, the rounds and the last check.
    with deferred_warnings(), tqdm(total=ROUNDS + 2, desc="distilling", unit="stage", disable=not progress) as bar:
        imitation = _Imitation(_tracker(controller))
        bar.update()
        policy, result = _best_round(imitation, bar)
        if imitation.controller is not controller:
            policy.objective.task, policy.budget = controller.task, controller.budget
            result = imitation.against(controller, policy)
            ratio = imitation.ratio(result)
        else:
            ratio = imitation.confirmed_ratio(policy, result)
        breach = imitation.breach(result)
        bar.update(bar.total - bar.n)
    faults = [f"costs {ratio - 1:.1%} more"] * (ratio > SHORTFALL)
    faults += [f"passes state_limits by {breach:.1%} of a half-range more"] * (breach > BREACH_TOLERANCE)
    if faults:
        warn(
            RunWarning(
                f"on the model, the distilled controller {' and '.join(faults)} than the original. Evaluate it before "
                "you use it; narrower state_bounds or a lower max_hold are easier to fit"
            )
        )
    return policy


def _best_round(imitation: _Imitation, bar: tqdm) -> tuple[ExplicitController, Rehearsal]:
    """Fit, check and add samples until the policy matches. Return the best one, and the runs of its check."""
    rounds = []
    for round in range(ROUNDS):
        policy = imitation.fit()
        result = imitation.run(policy, CHECK_RUNS, 0)
        verdict = imitation.ratio(result) + imitation.breach(result)
        rounds.append((verdict, policy, result))
        bar.update()
        if round + 1 == ROUNDS or (round and verdict < MATCHED):
            break
        imitation.aggregate(policy, round + 1)
    return min(rounds, key=lambda each: each[0])[1:]


def _ratio(totals: Tensor, originals: Tensor) -> Tensor:
    """Return one plus the share by which some totals are higher. Under a negative price they can be negative."""
    return 1 + (totals - originals).sum() / originals.abs().sum().clamp_min(1e-12)


def _tracker(controller: Controller) -> Controller:
    """Return the controller without its band, its price and its budget. Rules apply those to the explicit policy."""
    task, budget = controller.task, controller.budget
    if task.band is None and task.input_price is None and budget is None:
        return controller
    tracker, price = copy.deepcopy(controller), task.message_cost if budget is None else budget.price
    tracker.objective.task = replace(task, band=None, input_price=None, message_budget=None, message_cost=price)
    tracker.budget = None
    return tracker


class _Imitation:
    """The original's runs on its model, and the samples so far."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.objective, self.predictor = controller, controller.objective, controller.predictor()
        self.expert, task = Expert(controller), controller.objective.task
        self.steps = min(max(LEAST_STEPS, 10 * task.max_hold), MOST_STEPS, MOST_HOLDS * self.expert.resting_hold)
        beliefs: list[Belief] = []
        self.reference, self.seen = self.run(controller, CHECK_RUNS, 0, beliefs), joined(beliefs)
        self.limits = controller.limits
        self.count = SAMPLES_PER_STATE * min(self.predictor.n, 6)

        self.samples = self.expert.label(self._everywhere())
        self.gains, self.target_map = self.expert.gains(self.samples), fit_target_map(controller)
        self.covariance_weights = self._covariance_weights()
        self.coasting_rule = design_coasting(controller, self.expert.local, self.expert.holds, self.expert.resting_hold)

    def run(self, controller: Controller, count: int, seed: int, beliefs: list[Belief] | None = None) -> Rehearsal:
        """Run on the model from the task's start and from all over the region. Each seed has its own starts."""
        objective, observer, m = self.objective, self.predictor.observer, self.objective.readings
        region = torch.cat([objective.region()[:m], objective.setpoint.new_tensor([[-1, 1]] * self.predictor.p)])
        errors, loads = spread_over(region, count, 1000 * seed).split([m, self.predictor.p], 1)
        errors = errors * errors.new_tensor(REACHES).repeat_interleave(count // len(REACHES))[:, None]
        if objective.task.initial_state is not None:
            start = objective.task.error(objective.task.initial_state).to(errors) / objective.states.half_range[:m]
            errors[::3] = (start + 0.15 * errors[::3]).clamp(*region[:m].T)
        starts = objective.state(pad(errors, (0, self.predictor.n - m)))
        if observer is None:
            return rehearse(controller, self.predictor, starts, self.steps, seed=seed, beliefs=beliefs)
        starts[:, m:] = observer.start[m:]
        loads = LARGEST_LOAD * loads**3 * objective.inputs.half_range
        return rehearse(controller, self.predictor, starts, self.steps, loads=loads, seed=seed, beliefs=beliefs)

    def against(self, controller: Controller, policy: Controller) -> Rehearsal:
        """Compare with another original from now on. Return the policy's runs of a check."""
        self.controller, self.reference = controller, self.run(controller, SLOW_CHECK_RUNS, 0)
        return self.run(policy, SLOW_CHECK_RUNS, 0)

    def ratio(self, result: Rehearsal) -> float:
        """Return the total of a check's runs over the original's, on those starts that the original can handle."""
        rows = self.reference.settled if self.reference.settled.any() else ~self.reference.settled
        return float(_ratio(result.totals[rows], self.reference.totals[rows]))

    def confirmed_ratio(self, policy: Controller, result: Rehearsal) -> float:
        """Return the same over more runs, for as long as chance could put it on either side of a shortfall."""
        if not self.reference.settled.any():
            return self.ratio(result)
        pairs = torch.stack([result.totals, self.reference.totals])[:, self.reference.settled]
        for check in range(MORE_CHECKS + 1):
            ratio = _ratio(*pairs)
            deviation = (pairs[0] - pairs[1] - (ratio - 1) * pairs[1].abs()).norm() / pairs[1].abs().sum().clamp_min(
                1e-12
            )
            if check == MORE_CHECKS or (ratio - SHORTFALL).abs() > SURE * deviation:
                break
            found, reference = (self.run(each, RUNS_PER_ROUND, ROUNDS + check) for each in (policy, self.controller))
            pairs = torch.cat([pairs, torch.stack([found.totals, reference.totals])[:, reference.settled]], 1)
        return float(ratio)

    def breach(self, result: Rehearsal) -> float:
        """Return how much farther the worst of a check's runs passes the limits, where the original keeps them."""
        return float(
            ((result.breaches - self.reference.breaches) * (self.reference.breaches <= BREACH_TOLERANCE))
            .max()
            .clamp_min(0)
        )

    def aggregate(self, policy: Controller, seed: int) -> None:
        """Add samples from the policy's own runs, as far as those stay near the region."""
        seen: list[Belief] = []
        self.run(policy, RUNS_PER_ROUND, seed, seen)
        beliefs = joined(seen)
        errors = self.objective.unit_error(beliefs.state)
        region = self.objective.region()
        inside = (errors - errors.clamp(*region.T)).abs().amax(1) < 0.3
        # Messages come in rounds of all runs, so every k-th one would come from the same few runs.
        rows = np.random.default_rng(seed).permutation(np.flatnonzero(on_host(inside)))[: self.count]
        if len(rows):
            self.samples += self.expert.label(take(beliefs, rows))

    def fit(self) -> ExplicitController:
        """Return the controller that fits all samples so far."""
        samples, expert, objective = self.samples, self.expert, self.objective
        endless = self.objective.region().new_tensor([[-torch.inf, torch.inf]])
        seen = PolicyFeatures(endless, *self.covariance_weights)(samples.error, samples.belief)
        features = PolicyFeatures(torch.stack([seen.amin(0), seen.amax(0)], 1), *self.covariance_weights)
        costs_to_go = expert.cost_to_go(samples.error)
        rbf = cover(
            list(seen[costs_to_go.argsort(stable=True)].tensor_split(GROUPS)), min(GROUP_SIZE, 4 ** seen.shape[1] + 4)
        )
        design = RBFNetwork.design(rbf, seen)

        regrets = (samples.regrets / (REGRET_UNIT * expert.price)).log1p()
        columns = []
        for regret in regrets.T:
            high = regret.masked_fill(regret > REGRET_CAP, torch.inf)
            columns.append(fit_ranges(design, regret.clamp_max(REGRET_CAP), high, torch.ones_like(high), RIDGE))
        # An input matters where its hold may be chosen, and more finely near rest.
        fineness = (costs_to_go.median() / costs_to_go).clamp(0.3, 100) ** 0.5
        weights = fineness[:, None] * ((-regrets).exp() + 1e-3)
        linear = linear_inputs(self.gains, samples.error)
        low, high = ((end - linear).flatten(1).T for end in expert.ranges(samples))
        for ends in zip(low, high, weights.repeat_interleave(self.predictor.p, 1).T, strict=True):
            columns.append(fit_ranges(design, *ends, RIDGE))

        policy, holds = RBFNetwork.of(rbf, torch.stack(columns, 1)), costs_to_go.new_tensor(expert.holds)
        parts = (
            self._small_model(fineness),
            self.predictor.observer,
            features,
            policy,
            self.target_map,
            copy.deepcopy(self.limits),
        )
        explicit = ExplicitController(
            objective.task,
            *parts,
            holds=holds,
            gains=self.gains,
            resting_hold=expert.resting_hold,
            coasting_rule=self.coasting_rule,
        )
        explicit.window_rule = copy.deepcopy(self.controller.window_rule)
        if explicit.window_rule is not None:
            # Its input answers only the present disturbances.
            explicit.window_rule.foresees = False
        # The C steps through each silence. That is the same at any spacing only for a linear model.
        explicit.spacing = 0.0 if parts[0].posterior.weights.any() or parts[0].turning else math.inf
        explicit.move_rule = copy.deepcopy(self.controller.move_rule)
        return explicit.to(costs_to_go.device)

    def _everywhere(self) -> Belief:
        """Return beliefs all over the region and at all distances from rest, with the covariances of real runs."""
        seen, region, rest = self.seen, self.objective.region(), self.expert.rest
        points = spread_over(torch.cat([region, region.new_tensor([[-2.3, 0.3]])]), self.count)
        errors = rest + (points[:, :-1] - rest) * 10 ** points[:, -1:].clamp_max(0)
        rows = np.arange(self.count) * 7919 % len(seen.state)
        beliefs = take(seen, rows)._replace(state=self.objective.state(errors))
        if beliefs.drift is None or self.predictor.wake:
            return beliefs
        # Those runs are too short to show the drifts that months of service can.
        exponents = spread_over(region.new_tensor([DRIFT_DECADES]), self.count)[rows.argsort(kind="stable"), 0]
        return beliefs._replace(drift=self.predictor.planned_drift * 10**exponents)

    def _covariance_weights(self) -> tuple[Tensor, float]:
        """Return W and w, such that tr WΣ + w drift² is about what they cost over a hold, relative to the usual."""
        local, predictor, scale = self.expert.local, self.predictor, self.objective.states.half_range
        if predictor.observer is None:
            return scale.new_zeros(0, 0), 0.0
        flow = predictor.step_map(local.state, local.input).flow
        hold = max(self.expert.holds[len(self.expert.holds) // 2], self.expert.resting_hold // 2)
        reached, drift_covariance, _ = CovarianceMap.step(flow, predictor.drift(1.0)).repeated(hold)
        curvature = pad(self.expert.curvature / scale / scale[:, None], (0, predictor.p, 0, predictor.p))
        form = reached.T @ curvature @ reached
        usual = (self.seen.covariance * form).sum((1, 2)).median().clamp_min(1e-30)
        return form / usual, float((curvature * drift_covariance).sum() / usual)

    def _small_model(self, weights: Tensor) -> LocalModel:
        """Fit the model along the holds that the samples choose."""
        samples, objective = self.samples, self.objective
        chosen = samples.inputs.take_along_dim(samples.regrets.argmin(1)[:, None, None], 1)[:, 0] - samples.shift
        box, p = Box(objective.task.model_input_bounds).to(chosen.device), self.predictor.p
        jitter, disturbances = spread_over(chosen.new_tensor([[-1, 1]] * len(box.low)), len(chosen)).tensor_split(
            [p], 1
        )
        unit = torch.cat([(chosen + 0.2 * jitter).clamp(-1, 1), disturbances], 1)
        state, input = objective.state(samples.error), box.from_unit(unit)
        later = self.predictor.matcher.mean(self.predictor.matcher.mean(state, input), input)
        points = torch.cat([state, later]), input.repeat(2, 1), weights.repeat(2)
        return reduce_model(self.predictor.matcher, objective, *points, self._model_steps())

    def _model_steps(self) -> int:
        """Return how often one decision may evaluate the model."""
        task = self.objective.task
        lag, longest = len(first_inputs(self.predictor, task)), task.max_hold + Link.of(task).longest
        steps = lag + 1 + longest * (self.limits is not None)
        if self.predictor.wake:
            # Once through the silence that has passed, and once through the next for its window.
            striding = Striding(lag, 0.0, disturbed=task.disturbance_bounds is not None, windowed=True)
            return steps + 2 * len(legs(striding, longest))
        return steps + longest * (self.predictor.observer is not None)
