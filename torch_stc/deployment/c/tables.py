"""An explicit controller's numbers as C constants, in the units that the ``templates/`` work in."""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.coordinates import Box
from ...control.limits import MARGIN, HalfSpaces, Limits
from ...control.link import Link
from ...control.newton import SLACK
from ...control.objective import AT_A_BOUND
from ...control.outlook import Outlook
from ...control.policies.explicit import LINEAR_REACH, ExplicitController
from ...control.rules import fail_safe
from ...control.rules.budget import Budget
from ...control.rules.coasting import CLEARANCE
from ...control.rules.moves import LEAST_SHARE, MoveRule
from ...control.rules.safety_filter import LEEWAY, SAME_INPUT
from ...control.rules.windows import AROUND_THE_READING, WindowRule
from ...estimation import filter, full_state, health, silence
from ...estimation.estimator import first_inputs
from ...estimation.prediction import LATE
from ...estimation.probes import LEAST_MOVE, Probe, design_probes, visible_moves
from ...estimation.tracker import MOST_LATE
from .declarations import LARGEST, Tables

# Past this squared distance a basis function is below float's resolution.
FADED = 40.0


def sizes(controller: ExplicitController) -> dict[str, int]:
    """Return the sizes of the memory's arrays."""
    predictor, objective = controller.predictor(), controller.objective
    modes = 1 if controller.observer is None else len(predictor.load_model.drifts)
    lag = len(first_inputs(predictor, objective.task))
    return {
        "m": objective.readings,
        "n": predictor.n,
        "p": predictor.p,
        "measured": predictor.matcher.disturbances,
        "d": predictor.size,
        "lag": lag,
        "modes": modes,
    }


def tabulate(controller: ExplicitController) -> str:
    """Return the declarations of everything that the templates read. The controller must be on the CPU."""
    tables = Tables()
    tables.comment(
        "M readings, N states, P inputs, MEASURED disturbances. A belief has D entries. Inputs act LAG late."
    )
    tables.counts(**{name.upper(): size for name, size in sizes(controller).items()})
    _task(tables, controller)
    _disturbances(tables, controller)
    _model(tables, controller)
    (_full_state if controller.observer is None else _filter)(tables, controller)
    _health(tables, controller)
    _window(tables, controller)
    if controller.limits is not None:
        _limits(tables, controller, controller.limits)
    _policy(tables, controller)
    _coasting(tables, controller)
    _moves(tables, controller)
    _budget(tables, controller)
    return str(tables)


def _task(tables: Tables, controller: ExplicitController) -> None:
    objective, task = controller.objective, controller.task
    states, box, m = objective.states, objective.inputs, objective.readings
    turns = torch.zeros_like(states.half_range)
    turns[list(task.angles)] = math.tau / states.half_range[list(task.angles)]
    allowed = (
        task.state_bounds if task.state_limits is None else task.state_bounds.clamp(*task.state_limits.T[..., None])
    )
    allowed = (allowed - task.setpoint[:, None]) / states.half_range[:m, None]
    levels = [each or () for each in task.input_levels or [None] * len(box.low)]

    tables.comment("The task. TURN is a full turn of each state, or 0 if it is no angle. A loss adds OVERRUN steps.")
    tables.counts(MIN_HOLD=task.min_hold, MAX_HOLD=task.max_hold, MOST_ELAPSED=task.max_hold + MOST_LATE)
    tables.counts(OVERRUN=Link.of(task).longest, WAKE=int(controller.window_rule is not None))
    origin = objective.setpoint.float().double()
    tables.floats(ORIGIN=origin, ORIGIN_REST=objective.setpoint - origin, SCALE=states.half_range, TURN=turns)
    tables.floats(MIDDLE=(states.centre - objective.setpoint) / states.half_range)
    tables.floats(ALLOWED=allowed + allowed.new_tensor([-1, 1]) * (1e-5 + resolution(task.state_bounds)[:, None]))
    tables.floats(HOLDABLE=(controller.holdable() - task.setpoint[:, None]) / states.half_range[:m, None])
    tables.floats(INPUT_MIDDLE=box.centre, INPUT_SCALE=box.half_range, IDLE_INPUT=task.idle_input)
    tables.floats(INPUT_LOW=_towards(box.low, box.centre), INPUT_HIGH=_towards(box.high, box.centre))
    tables.floats(EXTREME_INPUT=objective.extreme_inputs(), AT_A_BOUND=AT_A_BOUND)
    tables.integers(FIRST_LEVEL=[0, *itertools.accumulate(map(len, levels))])
    tables.floats(LEVEL=[level for each in levels for level in each])
    tables.floats(FIRST_INPUT=box.to_unit(torch.stack([*first_inputs(controller.predictor(), task), task.idle_input])))


def resolution(bounds: Tensor) -> Tensor:
    """Return the largest gap between neighbouring floats within each of ``(k, 2)``, in half-ranges."""
    gaps = np.spacing(bounds.abs().amax(1).numpy().clip(max=LARGEST).astype(np.float32))
    return bounds.new_tensor(gaps) / (bounds.diff()[:, 0] / 2)


def _towards(bound: Tensor, middle: Tensor) -> Tensor:
    """Round a bound to a float that is not outside it."""
    rounded = bound.float()
    outside = (rounded - middle).abs() > (bound - middle).abs()
    return torch.where(outside, rounded.nextafter(middle.float()), rounded).double()


def _disturbances(tables: Tables, controller: ExplicitController) -> None:
    box, p = Box(controller.task.model_input_bounds), len(controller.task.input_bounds)
    reach = box.from_unit(box.low.new_tensor([[-filter.ABSURD], [filter.ABSURD]])).T

    tables.comment("The disturbances count from their typical values, and are clipped to a reach.")
    tables.counts(LONGEST_PIECE=silence.LONGEST_PIECE)
    tables.floats(TYPICAL_DISTURBANCE=controller.predictor().matcher.typical_disturbance)
    tables.floats(DISTURBANCE_SCALE=box.half_range[p:], DISTURBANCE_REACH=reach[p:])


def _model(tables: Tables, controller: ExplicitController) -> None:
    objective, posterior, observer = controller.objective, controller.predictor().matcher.posterior, controller.observer
    scale, input_scale = objective.states.half_range, objective.inputs.half_range
    units = torch.cat([scale, Box(controller.task.model_input_bounds).half_range])
    units = pad(units, (0, 2 * len(posterior.turning)), value=1.0)
    linear = torch.cat([posterior.slope * units, (posterior.offset - objective.setpoint)[:, None]], 1)
    used = posterior.weights != 0

    tables.comment("The model: for each state a linear mean, some RBFs, and the variance that a step adds.")
    tables.counts(FEATURES=len(units), TURNING=len(posterior.turning))
    tables.integers(TURNS=list(posterior.turning), FIRST_CENTRE=[0, *used.sum(1).cumsum(0).tolist()])
    tables.floats(MODEL_LINEAR=linear / scale[:, None], MODEL_SHARPNESS=units / posterior.lengthscales)
    tables.floats(MODEL_CENTRE=posterior.points[used], MODEL_WEIGHT=(posterior.weights / scale[:, None])[used])
    tables.floats(PROCESS_VARIANCE=posterior.noise / scale**2, PLANNED_DRIFT=controller.predictor().planned_drift)
    tables.floats(INPUT_NOISE=0 * input_scale if observer is None else observer.input_variance / input_scale**2)


def _full_state(tables: Tables, controller: ExplicitController) -> None:
    task, scale = controller.task, controller.objective.states.half_range
    limits = task.state_limits if controller.follows_load else None
    limits = scale.new_tensor([[-torch.inf, torch.inf]]) if limits is None else limits

    tables.comment("From the first reading outside LOAD_LIMIT on, a load on the input is estimated.")
    tables.counts(MOST_FOLLOWED=task.max_hold + LATE)
    tables.floats(LOAD_LIMIT=_errors(controller, limits))
    tables.floats(LOAD_PRECISION=full_state.LOAD_CHANGE**-2, LEAST_VARIANCE=full_state.least_errors(task) ** 2)
    tables.floats(
        SURPRISE=full_state.SURPRISE, LIMITED_ERROR=full_state.LIMITED_ERROR, UNSEEN_LOAD=full_state.UNSEEN_LOAD
    )


def _filter(tables: Tables, controller: ExplicitController) -> None:
    objective, observer = controller.objective, controller.observer
    assert observer is not None
    scale, m, p = objective.states.half_range, objective.readings, len(objective.inputs.centre)
    units = torch.cat([scale, objective.inputs.half_range])
    predictor, load = controller.predictor(), controller.predictor().load_model
    priors = [filter.prior(predictor, observer, midway=midway) for midway in (False, True)]
    mean, covariances = map(torch.stack, zip(*priors, strict=True))

    tables.comment("The filter. A reading that no mode expects within SPIKE deviations is left out, a few times.")
    tables.counts(MOST_SPIKES=filter.MOST_SPIKES, MOST_ABSURD=filter.MOST_ABSURD)
    tables.floats(SPIKE=load.spike, ROUNDING=5e-7)
    tables.floats(DRIFT_MEMORY=filter.DRIFT_MEMORY, DRIFT_PRIOR=filter.DRIFT_PRIOR)
    tables.floats(JUMP_SHARE=filter.JUMP_SHARE, JUMP_MEMORY=filter.JUMP_MEMORY)
    tables.floats(LEAST_FAST_DRIFT=filter.LEAST_FAST_DRIFT, MOST_FAST_DRIFT=filter.MOST_FAST_DRIFT)
    tables.floats(DRIFT=load.drifts, SHARE=load.shares, LIFETIME=load.lifetime)
    tables.floats(NOISE=(observer.noise / scale[:m]) ** 2, JUMP=observer.typical_covariance / scale / scale[:, None])
    tables.floats(PRIOR_MEAN=(mean - pad(objective.setpoint, (0, p))) / units)
    tables.floats(PRIOR_COVARIANCE=covariances / units / units[:, None])


def _health(tables: Tables, controller: ExplicitController) -> None:
    task, observer = controller.task, controller.observer
    everywhere, m = task.setpoint.new_tensor([[-torch.inf, torch.inf]]), len(task.setpoint)
    reach, predictor = everywhere if observer is None else observer.reach, controller.predictor()
    probes = [Probe(0, 0, 0, np.ones(m), np.ones(m))] * m if observer is None else design_probes(predictor, task)

    tables.comment("The sensors' health. REACH is the least and the most that each can report.")
    tables.counts(HAS_SAFE_INPUT=int(task.safe_input is not None), HAS_LIMITS=int(task.state_limits is not None))
    tables.counts(
        MISSING_PATIENCE=health.patience(task, health.Symptom.MISSING),
        RANGE_PATIENCE=health.patience(task, health.Symptom.OUT_OF_RANGE),
        SUSPECT_HOLD=math.ceil(task.max_hold / fail_safe.READINGS_PER_HOLD),
        JUMP_HOLD=fail_safe.hold_after_a_jump(task),
    )
    tables.floats(SAFE_INPUT=task.idle_input if task.safe_input is None else task.safe_input)
    tables.floats(PLANNED_INPUT=controller.planned_target()[1])
    tables.floats(REACH=_errors(controller, reach), AT_THE_END=2e-6 + resolution(task.state_bounds))
    tables.floats(ABSURD=filter.ABSURD, VISIBLE=visible_moves(predictor, task), TIGHT=fail_safe.TIGHT)
    tables.integers(PROBED_INPUT=[each.input for each in probes], PROBE_STEPS=[each.steps for each in probes])
    tables.floats(PROBE_MOVE=[each.move for each in probes], LEAST_MOVE=LEAST_MOVE)
    tables.floats(PROBE_RISE=np.stack([each.rise for each in probes]), EXCESS_WEIGHT=fail_safe.EXCESS_WEIGHT)
    tables.floats(PROBE_FALL=np.stack([each.fall for each in probes]))
    names = "MISS_DEVIATIONS", "LEAST_MISS", "MOST_MISS", "VISIBLE_AT_THE_END", "LARGE_MOVE"
    tables.floats(**{name: getattr(health, name) for name in names})


def _window(tables: Tables, controller: ExplicitController) -> None:
    task, scale = controller.task, controller.objective.states.half_range[: controller.objective.readings]
    rule = controller.window_rule or WindowRule(torch.inf * scale, 0 * scale, 0 * scale)
    limits = scale.new_tensor([[-torch.inf, torch.inf]]) if task.state_limits is None else task.state_limits

    tables.comment("The window. A silence is evidence between two shares of its length.")
    tables.counts(PREDICTS=int(rule.predicts))
    tables.integers(WATCHED=rule.margin.isfinite().long().tolist())
    tables.floats(WINDOW_MARGIN=rule.margin / scale, NOISE_MARGIN=rule.noise_margin / scale)
    tables.floats(STOPPING_DISTANCE=rule.stopping_distance / scale, LIMIT=_errors(controller, limits))
    tables.floats(AROUND_THE_READING=AROUND_THE_READING, PUSH=rule.pushes.expand(-1, task.sizes[1]))
    tables.floats(EVIDENCE_FROM=silence.EVIDENCE_FROM, EVIDENCE_UNTIL=silence.EVIDENCE_UNTIL)


def _errors(controller: ExplicitController, pairs: Tensor) -> Tensor:
    """Return pairs of readings ``(m, 2)`` as unit errors."""
    objective, m = controller.objective, controller.objective.readings
    return (pairs - objective.setpoint[:m, None]) / objective.states.half_range[:m, None]


def _limits(tables: Tables, controller: ExplicitController, limits: Limits) -> None:
    objective = controller.objective

    def rows(constraints: HalfSpaces) -> Tensor:
        offsets = constraints.offsets - constraints.normals @ objective.setpoint
        return torch.cat([constraints.normals * objective.states.half_range, offsets[:, None]], 1)

    tables.comment("The limits, as half-spaces: a normal, then an offset.")
    tables.counts(STATE_CONSTRAINTS=len(limits.path.offsets), TERMINAL_CONSTRAINTS=len(limits.terminal.offsets))
    tables.counts(LONGEST_HOLD=int(controller.holds.max()))
    tables.floats(
        STATE_CONSTRAINT=rows(limits.path),
        TERMINAL_CONSTRAINT=rows(limits.terminal),
        MARGIN=MARGIN,
        SLACK=SLACK,
        LEEWAY=LEEWAY,
    )


def _policy(tables: Tables, controller: ExplicitController) -> None:
    objective, features, size = controller.objective, controller.features, controller.predictor().size
    units = torch.cat([objective.states.half_range, objective.inputs.half_range])[:size]
    m, _, d = controller.task.sizes
    covariance_form = features.covariance_form if len(features.covariance_form) else units.new_zeros(size, size)

    tables.comment(
        "The policy sees SEEN numbers. Its outputs are each hold's regret, then what its inputs add to GAIN."
    )
    tables.counts(SEEN=len(features.region), HOLDS=len(controller.holds), RESTING_HOLD=controller.resting_hold)
    tables.integers(HOLD=controller.holds.long().tolist())
    tables.floats(
        FEATURE_BOUNDS=features.region,
        COVARIANCE_FORM=covariance_form * units * units[:, None],
        DRIFT_WEIGHT=features.drift_weight,
    )
    tables.floats(GAIN=controller.gains, LINEAR_REACH=LINEAR_REACH, FADED=FADED)
    tables.fitted("POLICY", controller.policy)
    tables.comment("How the setpoint and the disturbances move the steady-state target.")
    tables.fitted("TARGETS", controller.target_map)
    tables.floats(TARGETS_AT_ORIGIN=controller.target_map(units.new_zeros(1, m + d))[0])


def _coasting(tables: Tables, controller: ExplicitController) -> None:
    objective, (m, p, _), holds = controller.objective, controller.task.sizes, controller.holds
    rule, planned = controller.coasting_rule, Outlook.planned(controller.task, holds, 1)

    tables.comment(
        "The task's band and prices, and the linear model by which it coasts. A width past OPEN is infinite."
    )
    tables.counts(TRACKED=int(rule.tracked))
    tables.floats(WIDTH=planned.widths.values.view(2, m) / objective.states.half_range[:m], OPEN=LARGEST / 10)
    tables.floats(INPUT_PRICE=planned.prices.values.view(p) * objective.inputs.half_range, CLEARANCE=CLEARANCE)
    tables.floats(COAST_RESPONSE=rule.responses, COAST_DEVIATION=rule.deviations, COAST_RESTING=rule.resting)
    tables.floats(GIVING=rule.giving)


def _budget(tables: Tables, controller: ExplicitController) -> None:
    budget = controller.budget or Budget(1, 1, 1, 0.0, 0.0)

    tables.comment("The budget. Without one, MESSAGES is 0.")
    tables.counts(MESSAGES=0 if controller.budget is None else budget.messages, BUDGET_STEPS=budget.steps)
    tables.counts(PERIOD=budget.period, LONGEST_WAIT=budget.longest_hold, MOST_SPARE=budget.most_spare)
    tables.floats(
        LOG_SPREAD=math.log(budget.spread), LEAST_PRICE_SHARE=budget.least_price / budget.price if budget.price else 1.0
    )


def _moves(tables: Tables, controller: ExplicitController) -> None:
    scale = controller.objective.inputs.half_range
    rule = controller.move_rule or MoveRule(0 * scale, scale.new_ones(1), 0 * scale[None], 0 * scale)

    tables.comment("The price of a move, and for some holds the curvature of what it costs not to move.")
    tables.counts(PRICES_MOVES=int(controller.move_rule is not None), MOVE_HOLDS=len(rule.holds))
    tables.integers(MOVE_HOLD=rule.holds.long().tolist())
    tables.floats(MOVE_PRICE=rule.prices, MOVE_CURVATURE=rule.curvatures * scale**2, SAME_INPUT=SAME_INPUT)
    tables.floats(RESTING_INPUT=controller.objective.inputs.to_unit(rule.resting), LEAST_SHARE=LEAST_SHARE)
