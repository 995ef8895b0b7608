"""An explicit controller's numbers as C constants, in the units that the ``templates/`` work in."""

from __future__ import annotations

import itertools
import math
import textwrap

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...control.explicit_policy import LINEAR_REACH, ExplicitController, RBFNetwork
from ...control.limits import MARGIN, HalfSpaces, Limits
from ...control.link import Link
from ...control.live import MOST_LATE
from ...control.newton import SLACK
from ...control.safety_filter import LEEWAY
from ...estimation import filter, full_state
from ...estimation.estimator import first_inputs
from ...estimation.prediction import LATE

LARGEST, SMALLEST = 1e37, 1e-37
# Past this squared distance a basis function is below float's resolution.
FADED = 40.0


class Tables:
    """C declarations. Whole numbers are enumerators, so that they can size arrays."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def __str__(self) -> str:
        return "\n".join(self._lines).strip()

    def comment(self, text: str) -> None:
        self._lines += ["", f"/* {text} */"]

    def counts(self, **counts: int) -> None:
        entries = ", ".join(f"{name}\0=\0{count}" for name, count in counts.items())
        self._lines += [line.replace("\0", " ") for line in _wrapped(f"enum {{ {entries} }};")]

    def integers(self, **lists: list[int]) -> None:
        for name, values in lists.items():
            self._lines += _wrapped(f"static const int {name}[] = {{{', '.join(map(str, values or [0]))}}};")

    def floats(self, **tables: Tensor | float | tuple[float, ...] | list[float]) -> None:
        for name, table in tables.items():
            values = table.cpu().numpy() if isinstance(table, Tensor) else np.array(table, dtype=float)
            # C has no empty arrays.
            values = values if values.size else np.zeros([max(size, 1) for size in values.shape])
            sizes = "".join(f"[{size}]" for size in values.shape)
            self._lines += _wrapped(f"static const float {name}{sizes} = {_literal(values)};")

    def fitted(self, name: str, function: RBFNetwork) -> None:
        rbf = function.rbf
        self.counts(**{f"{name}_GROUPS": rbf.centres.shape[0], f"{name}_GROUP_SIZE": rbf.centres.shape[1]})
        parts = {
            "TRANSFORMS": rbf.transforms,
            "CENTRES": rbf.centres,
            "WEIGHTS": rbf.weights.T,
            "LINEAR": function.linear_part.T,
        }
        self.floats(**{f"{name}_{part}": table.flatten() for part, table in parts.items()})


def _literal(values: np.ndarray) -> str:
    if values.ndim:
        return "{" + ", ".join(map(_literal, values)) + "}"
    if np.isnan(values):
        raise ValueError("the controller holds a NaN, so it cannot be exported; plan it again")
    return str(np.float32(values.clip(-LARGEST, LARGEST) * (abs(values) > SMALLEST))) + "f"


def _wrapped(line: str) -> list[str]:
    return textwrap.wrap(line, 120, subsequent_indent="    ", break_on_hyphens=False)


def sizes(controller: ExplicitController) -> dict[str, int]:
    """Return the sizes of the memory's arrays."""
    predictor, objective = controller.predictor(), controller.objective
    modes = 1 if controller.observer is None else len(filter.DRIFTS)
    lag = len(first_inputs(predictor, objective.task))
    return {
        "m": objective.readings,
        "n": predictor.n,
        "p": predictor.p,
        "d": predictor.size,
        "lag": lag,
        "modes": modes,
    }


def tabulate(controller: ExplicitController) -> str:
    """Return the declarations of everything that the templates read. The controller must be on the CPU."""
    tables = Tables()
    tables.comment("M readings, N states and P inputs. A belief has D entries. An input acts LAG steps late.")
    tables.counts(**{name.upper(): size for name, size in sizes(controller).items()})
    _task(tables, controller)
    _model(tables, controller)
    (_full_state if controller.observer is None else _filter)(tables, controller)
    if controller.limits is not None:
        _limits(tables, controller, controller.limits)
    _policy(tables, controller)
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

    tables.comment("The task. TURN is a full turn of each state, or 0 if it is no angle.")
    tables.counts(MIN_HOLD=task.min_hold, MOST_ELAPSED=task.max_hold + MOST_LATE)
    origin = objective.setpoint.float().double()
    tables.floats(ORIGIN=origin, ORIGIN_REST=objective.setpoint - origin, SCALE=states.half_range, TURN=turns)
    tables.floats(MIDDLE=(states.centre - objective.setpoint) / states.half_range)
    tables.floats(ALLOWED=allowed + allowed.new_tensor([-1, 1]) * (1e-5 + resolution(task.state_bounds)[:, None]))
    tables.floats(INPUT_MIDDLE=box.centre, INPUT_SCALE=box.half_range, IDLE_INPUT=task.idle_input)
    tables.floats(INPUT_LOW=_towards(box.low, box.centre), INPUT_HIGH=_towards(box.high, box.centre))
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


def _model(tables: Tables, controller: ExplicitController) -> None:
    objective, posterior, observer = controller.objective, controller.predictor().matcher.posterior, controller.observer
    scale, input_scale = objective.states.half_range, objective.inputs.half_range
    units = pad(torch.cat([scale, input_scale]), (0, 2 * len(posterior.turning)), value=1.0)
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
    tables.floats(LOAD_LIMIT=(limits - task.setpoint[:, None]) / scale[:, None])
    tables.floats(LOAD_PRECISION=full_state.LOAD_CHANGE**-2, LEAST_VARIANCE=full_state.least_errors(task) ** 2)


def _filter(tables: Tables, controller: ExplicitController) -> None:
    objective, observer = controller.objective, controller.observer
    assert observer is not None
    scale, m, p = objective.states.half_range, objective.readings, len(objective.inputs.centre)
    units = torch.cat([scale, objective.inputs.half_range])
    mean, covariances = filter.prior(controller.predictor(), observer, midway=False)

    tables.comment("The filter. A reading that no mode expects within SPIKE deviations is left out, a few times.")
    tables.counts(MOST_SPIKES=filter.MOST_SPIKES, MOST_ABSURD=filter.MOST_ABSURD)
    tables.floats(SPIKE=filter.SPIKE, ABSURD=filter.ABSURD, ROUNDING=5e-7)
    tables.floats(AT_THE_END=2e-6 + resolution(controller.task.state_bounds))
    tables.floats(DRIFT_MEMORY=filter.DRIFT_MEMORY, DRIFT_PRIOR=filter.DRIFT_PRIOR)
    tables.floats(DRIFT=filter.DRIFTS, SHARE=filter.SHARES, LIFETIME=filter.LIFETIME)
    tables.floats(NOISE=(observer.noise / scale[:m]) ** 2, JUMP=observer.typical_covariance / scale / scale[:, None])
    tables.floats(REACH=(observer.reach - objective.setpoint[:m, None]) / scale[:m, None])
    tables.floats(PRIOR_MEAN=(mean - pad(objective.setpoint, (0, p))) / units)
    tables.floats(PRIOR_COVARIANCE=covariances / units / units[:, None])


def _limits(tables: Tables, controller: ExplicitController, limits: Limits) -> None:
    objective = controller.objective

    def rows(constraints: HalfSpaces) -> Tensor:
        offsets = constraints.offsets - constraints.normals @ objective.setpoint
        return torch.cat([constraints.normals * objective.states.half_range, offsets[:, None]], 1)

    tables.comment(
        "The limits, as half-spaces: a normal, then an offset. A lost message adds up to OVERRUN steps to a hold."
    )
    tables.counts(STATE_CONSTRAINTS=len(limits.path.offsets), TERMINAL_CONSTRAINTS=len(limits.terminal.offsets))
    tables.counts(LONGEST_HOLD=int(controller.holds.max()), OVERRUN=Link.of(objective.task).longest)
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
    covariance_form = features.covariance_form if len(features.covariance_form) else units.new_zeros(size, size)

    tables.comment(
        "The policy sees SEEN numbers. Its outputs are each hold's regret, then what its inputs add to GAIN."
    )
    tables.counts(SEEN=len(features.region), HOLDS=len(controller.holds))
    tables.integers(HOLD=controller.holds.long().tolist())
    tables.floats(
        FEATURE_BOUNDS=features.region,
        COVARIANCE_FORM=covariance_form * units * units[:, None],
        DRIFT_WEIGHT=features.drift_weight,
    )
    tables.floats(GAIN=controller.gains, LINEAR_REACH=LINEAR_REACH, FADED=FADED)
    tables.fitted("POLICY", controller.policy)
    tables.comment("How a new setpoint moves the steady-state target.")
    tables.fitted("TARGETS", controller.target_map)
    tables.floats(TARGETS_AT_ORIGIN=controller.target_map(units.new_zeros(1, objective.readings))[0])
