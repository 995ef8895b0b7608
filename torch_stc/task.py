"""What the user wants from the controller."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._core.archive import same
from ._core.coordinates import Box, as_angles, as_bounds, wrap, wrap_around
from ._core.input_levels import Levels, as_levels, snap
from ._core.names import NAME_FIELDS, ColumnNames, Names, as_names, described, described_entry
from ._core.rows import as_rows
from ._core.tensors import Array, as_count, as_number, as_tensor, as_vector, as_vectors
from ._core.user_code import Function, code_of
from .bands import as_bands, beyond, widths_around
from .callable_cost import as_cost, pack_cost, unpack_cost
from .costs import Cost, SaturatingCost, WeightedCost
from .exceptions import DataWarning, warn

MOST_LOSS = 0.8
MOST_DELAY, MOST_SEGMENTS = 100, 16
# A run remembers when it sent each message of its budget.
MOST_MESSAGES, MOST_STEPS = 10_000, 10**9
# A run that passes its limits by no more than this many half-ranges has kept them.
BREACH_TOLERANCE = 0.005
# In half-ranges. It admits a value on a bound or a level that went through float32.
SLACK = 1e-6


@dataclass(frozen=True, init=False, eq=False)
class Task:
    """A control problem, in the plant's own units. ``dataclasses.replace`` makes a changed copy.

    Args:
        state_bounds: (low, high) per state: the region to plan for. It is not a constraint.
        input_bounds: (low, high) per input. No input leaves them.
        initial_state: Where episodes start, ``(n,)``. By default the plant chooses.
        setpoint: The state to reach, ``(n,)``. By default the origin. With a ``band`` it is only the point inside that
            episodes explore around, by default the middle.
        band: (low, high) per state, with ±inf for an open side. ``cost`` is then charged on the distance to it.
        cost: Charged on ``x - setpoint`` at every step. By default it saturates, with Q = diag(1 / half-range²). It
            may be any differentiable torch function from ``(..., n)`` to ``(...)``.
        input_cost: Charged on the input itself at every step. It may be such a function too.
        input_price: What one unit of each input costs for a step, ``(p,)``, in units of ``cost``. It may be negative.
        message_cost: The price of one message, in units of ``cost``. Under a budget it is the least price.
        message_budget: (messages, steps). No span of so many steps has more messages, early ones included.
        max_hold: The longest silence, in plant steps.
        min_hold: The shortest. Equal to ``max_hold``, it gives a periodic controller.
        angles: The indices of the states that wrap at ±π. They are in radians.
        state_limits: (low, high) per state, with ±inf for none. They hold at every step, also between messages.
        input_levels: Per input, the values that it can take, or None if it is continuous.
        loss: The chance that a message is lost. It is paid for, the input stays, and the plant tries again a
            step later.
        delay: The steps from a reading until the input that answers it acts.
        wake: Whether the node watches a window while it sleeps, and sends at once when a reading leaves it.
        segments: The most pieces in one message. Each has an input, a window and a number of steps.
        safe_input: The order while a sensor has failed, ``(p,)``. By default the one at which the model rests at the
            setpoint, or with levels the nearest that is no stronger.
        disturbance_bounds: (low, high) per signal that is measured or forecast and cannot be chosen, such as the
            weather.
        move_cost: The price of changing an input by any amount, in units of ``cost``. One number, or ``(p,)``.
        state_names: One per state, for plots, messages, tables, the service's log and the C header.
        input_names: One per input.
        disturbance_names: One per disturbance.
    """

    state_bounds: Tensor
    input_bounds: Tensor
    initial_state: Tensor | None
    setpoint: Tensor
    cost: Cost
    input_cost: Cost | None
    message_cost: float
    max_hold: int
    min_hold: int
    angles: tuple[int, ...]
    state_limits: Tensor | None
    input_levels: Levels | None
    loss: float
    delay: int
    wake: bool
    safe_input: Tensor | None
    disturbance_bounds: Tensor | None
    move_cost: Tensor | None
    state_names: Names | None
    input_names: Names | None
    disturbance_names: Names | None
    band: Tensor | None
    input_price: Tensor | None
    message_budget: tuple[int, int] | None
    segments: int

    def __init__(
        self,
        state_bounds: Array,
        input_bounds: Array,
        *,
        initial_state: Array | None = None,
        setpoint: Array | None = None,
        band: Array | None = None,
        cost: Callable[[Tensor], Tensor] | None = None,
        input_cost: Callable[[Tensor], Tensor] | None = None,
        input_price: Array | None = None,
        message_cost: float = 0.1,
        message_budget: tuple[int, int] | None = None,
        max_hold: int = 10,
        min_hold: int = 1,
        angles: Iterable[int] = (),
        state_limits: Array | None = None,
        input_levels: Iterable[Array | None] | None = None,
        loss: float = 0.0,
        delay: int = 0,
        wake: bool = False,
        segments: int = 1,
        safe_input: Array | None = None,
        disturbance_bounds: Array | None = None,
        move_cost: Array | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        disturbance_names: Iterable[str] | None = None,
    ) -> None:
        fields = vars(self)
        fields["state_bounds"] = as_bounds(state_bounds, "state_bounds")
        fields["input_bounds"] = as_bounds(input_bounds, "input_bounds")
        fields["disturbance_bounds"] = (
            None if disturbance_bounds is None else as_bounds(disturbance_bounds, "disturbance_bounds")
        )
        n, p, d = self.sizes
        fields["disturbance_names"] = as_names(disturbance_names, d, "disturbance")
        fields["state_names"] = as_names(state_names, n, "state")
        fields["input_names"] = as_names(input_names, p, "input")
        fields["angles"] = as_angles(angles, n)
        fields["initial_state"] = None if initial_state is None else self._inside(initial_state, "initial_state")
        fields["state_limits"] = None if state_limits is None else self._checked_limits(state_limits)
        fields["band"] = None if band is None else self._checked_band(band)
        fields["setpoint"] = self._checked_setpoint(setpoint)
        if cost is None:
            cost = SaturatingCost(self._default_weight())
        fields["cost"] = as_cost(cost, "cost", self._errors_inside(), f"state_bounds describes {n} states")
        inputs = f"input_bounds describes {p} inputs"
        fields["input_cost"] = (
            None if input_cost is None else as_cost(input_cost, "input_cost", self.input_bounds, inputs)
        )
        fields["input_price"] = None if input_price is None else as_vector(input_price, "input_price", p, inputs)
        fields["message_cost"] = as_number(message_cost, "message_cost")
        fields["max_hold"] = as_count(max_hold, "max_hold")
        fields["min_hold"] = as_count(min_hold, "min_hold")
        if self.min_hold > self.max_hold:
            raise ValueError(f"min_hold is {min_hold}, but must not exceed max_hold, which is {max_hold}")
        fields["input_levels"] = (
            None if input_levels is None else as_levels(input_levels, self.input_bounds, self.input_names)
        )
        fields["loss"] = as_number(loss, "loss", most=MOST_LOSS)
        fields["delay"] = as_count(delay, "delay", least=0)
        if self.delay > MOST_DELAY:
            raise ValueError(f"delay is {delay} steps, over the limit of {MOST_DELAY}; sample more slowly")
        if wake not in (True, False):
            raise TypeError(f"wake must be True or False, found {wake!r}; the window's width is derived from the model")
        fields["wake"] = bool(wake)
        fields["safe_input"] = None if safe_input is None else self.check_safe_input(safe_input)
        fields["move_cost"] = None if move_cost is None else _checked_move_cost(move_cost, p)
        fields["message_budget"] = None if message_budget is None else self._checked_budget(message_budget)
        fields["segments"] = self._checked_segments(segments)
        self.check_setpoint(self.setpoint)
        self._check_radians()

    def error(self, state: Array) -> Tensor:
        """Return ``state - setpoint`` with the angles wrapped, ``(..., n)``."""
        n = len(self.setpoint)
        state = as_vectors(state, "state", n, f"state_bounds describes {n} states", finite=False)
        return wrap(state - self.setpoint.to(state.device), self.angles)

    @property
    def widths(self) -> Tensor | None:
        """How far any band reaches below the setpoint and then above it, ``(2 n,)``."""
        return None if self.band is None else widths_around(self.setpoint, self.band)

    def miss(self, state: Tensor, setpoint: Tensor | None = None, band: Tensor | None = None) -> Tensor:
        """Return what the cost is charged on, ``(..., n)``: the distance to a setpoint, a band, or else its own."""
        if band is not None:
            setpoint = self.middle(band)
            return beyond(wrap(state - setpoint, self.angles), widths_around(setpoint, band))
        if setpoint is not None:
            return wrap(state - setpoint, self.angles)
        return beyond(self.error(state), None if self.widths is None else self.widths.to(state.device))

    def distance(self, state: Tensor) -> Tensor:
        """Return √(eᵀQe), ``(...)``, for the distance e to the setpoint or the band."""
        return self.norm(self.miss(as_tensor(state, "state", finite=False)))

    def norm(self, error: Tensor) -> Tensor:
        """Return √(eᵀQe), ``(...)``. A cost that has no Q borrows the default one."""
        return (error @ self._weight().to(error.device) * error).sum(-1).clamp_min(0).sqrt()

    def extent(self, norm: float) -> Tensor:
        """Return how far each state ``(n,)`` can be off within such a norm, in its own units. It may be inf."""
        scale = Box(self.state_bounds).half_range
        weight = self._weight() * scale * scale[:, None]
        inverse = torch.linalg.pinv(weight, hermitian=True)
        is_bounded = (inverse @ weight).diagonal() > 1 - SLACK
        return torch.where(is_bounded, norm * scale * inverse.diagonal().sqrt(), torch.inf)

    def describe_extent(self, extent: Tensor) -> str:
        """Return an amount ``(n,)`` of each state as a message speaks of it."""
        names = self.state_names or [f"state {index}" for index in range(len(extent))]
        pairs = zip(extent.tolist(), names, strict=True)
        return ", ".join(f"{amount:.3g} in {name}" for amount, name in pairs if math.isfinite(amount))

    def describe_state(self, index: int) -> str:
        """Return one state as a message speaks of it."""
        return described("state", index, self.state_names)

    def describe_input(self, index: int) -> str:
        """Return one of the model's inputs as a message speaks of it. The disturbances follow the task's own."""
        if index >= len(self.input_bounds):
            return described("disturbance", index - len(self.input_bounds), self.disturbance_names)
        return described("input", index, self.input_names)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers n of states, p of inputs and d of disturbances."""
        d = 0 if self.disturbance_bounds is None else len(self.disturbance_bounds)
        return len(self.state_bounds), len(self.input_bounds), d

    @property
    def model_input_bounds(self) -> Tensor:
        """The bounds of the inputs and then of the disturbances, ``(p + d, 2)``. To a model all are inputs."""
        if self.disturbance_bounds is None:
            return self.input_bounds
        return torch.cat([self.input_bounds, self.disturbance_bounds])

    def check_sizes(self, found: tuple[int, int, int], name: str) -> None:
        n, p, d = self.sizes
        if found[:2] != (n, p):
            raise ValueError(f"{name} has {found[0]} states and {found[1]} inputs, but the task has {n} and {p}")
        if found[2] != d:
            raise ValueError(
                f"{name} has {found[2]} disturbances, but the task has {d}; give the Task one pair of "
                "disturbance_bounds for each that is logged with disturbances="
            )

    def check_setpoint(self, setpoint: Array, name: str = "setpoint") -> Tensor:
        """Return a setpoint ``(n,)`` that lies inside the bounds and the limits."""
        state = self._inside(setpoint, name)
        for index in (self.excess(state) > 0).nonzero()[:, 0].tolist():
            entry = described_entry(name, index, self.state_names)
            raise ValueError(f"{entry} is {state[index]:g}, outside state_limits; move it or widen them")
        return state

    def check_schedule(self, setpoint: Array) -> Tensor:
        """Return one setpoint or several as rows ``(s, n)``, which all lie inside the bounds and the limits."""
        n = len(self.state_bounds)
        rows = as_rows(setpoint, "setpoint", n, f"state_bounds describes {n} states")
        for row in self.is_outside(rows).nonzero()[:, 0].tolist():
            self.check_setpoint(rows[row], f"setpoint[{row}]" if len(rows) > 1 else "setpoint")
        return rows

    def is_outside(self, state: Tensor) -> Tensor:
        """Return whether states ``(..., n)`` lie outside the bounds or the limits."""
        low, high = self.state_bounds.T
        outside = (self.placed(state) - (low + high) / 2).abs() > (1 + SLACK) * (high - low) / 2
        return (outside if self.state_limits is None else outside | (self.excess(state) > 0)).any(-1)

    def check_bands(self, band: Array) -> Tensor:
        """Return one band or several as rows ``(s, n, 2)``, which all reach inside the bounds and the limits."""
        bands = as_bands(band, len(self.state_bounds))
        middles = self.middle(bands)
        for row, index in (self.nearest_setpoint(middles) != middles).nonzero().tolist():
            entry, (low, high) = described_entry("band", index, self.state_names), bands[row, index].tolist()
            raise ValueError(
                f"{entry} is ({low:g}, {high:g}){f' in row {row}' * (len(bands) > 1)}, all outside state_bounds or "
                "state_limits; move it or widen them"
            )
        return bands

    def middle(self, bands: Tensor) -> Tensor:
        """Return the middle ``(..., n)`` of the part of bands ``(..., n, 2)`` that the bounds and the limits allow."""
        allowed = (
            self.state_bounds if self.state_limits is None else self.state_bounds.clamp(*self.state_limits.T[..., None])
        )
        centres = bands.mean(-1).nan_to_num(0, 0, 0)
        turns = (centres - self.placed(centres)) * bands.isfinite().all(-1)
        inner = (bands - turns[..., None]).clamp(*allowed.T[..., None])
        return (inner.mean(-1) + turns).clamp(*bands.unbind(-1))

    def excess(self, state: Tensor) -> Tensor:
        """Return how far each entry of ``(..., n)`` lies outside ``state_limits``, in half-ranges."""
        if self.state_limits is None:
            return torch.zeros_like(state)
        (low, high), state = self.state_limits.T, self.placed(state)
        return torch.maximum(low - state, state - high).nan_to_num(0).clamp_min(0) / (
            self.state_bounds.diff()[:, 0] / 2
        )

    def nearest_setpoint(self, setpoint: Tensor) -> Tensor:
        """Return the setpoints inside the bounds and the limits that are nearest to ``(..., n)``."""
        placed, (low, high) = self.placed(setpoint), self.state_bounds.to(setpoint.device).T
        slack = SLACK * (high - low) / 2
        nearest = torch.where((placed < low - slack) | (placed > high + slack), placed.clamp(low, high), placed)
        if self.state_limits is not None:
            nearest = nearest.clamp(*self.state_limits.to(setpoint.device).T)
        return torch.where(nearest == placed, setpoint, nearest)

    def placed(self, state: Tensor) -> Tensor:
        """Return states with their angles on the turn that the bounds describe."""
        return wrap_around(state, self.state_bounds.mean(1).to(state.device), self.angles) if self.angles else state

    def admit(self, input: Tensor) -> Tensor:
        """Return the nearest input ``(..., p)`` that the bounds and levels allow."""
        return snap(input.clamp(*self.input_bounds.to(input.device).T), self.input_levels)

    @property
    def angle_centres(self) -> dict[int, float]:
        """The setpoint of each angle. A model whose turns are centred there has its seams far away."""
        return {index: float(self.setpoint[index]) for index in self.angles}

    @property
    def idle_input(self) -> Tensor:
        """The allowed input nearest to zero, ``(p,)``: what acts before any order has arrived."""
        return self.admit(torch.zeros_like(self.input_bounds[:, 0]))

    def _checked_band(self, value: Array) -> Tensor:
        band, *later = self.check_bands(value)
        if later:
            raise ValueError("a task takes one band, (n, 2); give rows for the steps ahead to simulate or to a run")
        return band

    def _checked_setpoint(self, value: Array | None) -> Tensor:
        if self.band is not None:
            # One outside the band comes from ``replace(task, band=…)``.
            middle = self.middle(self.band)
            given = middle if value is None else self._inside(value, "setpoint")
            return torch.where(given == given.clamp(*self.band.T), given, middle)
        if value is None:
            origin = [0.0] * len(self.state_bounds)
            return self._inside(origin, "setpoint", "the default setpoint is the origin, so pass your own")
        return self._inside(value, "setpoint")

    def _errors_inside(self) -> Tensor:
        """Return the least and the most error ``(n, 2)`` of a state inside the bounds."""
        errors = self.state_bounds - self.placed(self.setpoint)[:, None]
        for index in self.angles:
            if errors[index].abs().max() > math.pi:
                errors[index] = errors.new_tensor([-math.pi, math.pi])
        return errors

    def _checked_budget(self, value: Any) -> tuple[int, int]:
        if not isinstance(value, Iterable) or len(pair := list(value)) != 2:
            raise ValueError(f"message_budget must be (messages, steps), such as (10, 144), found {value!r}")
        messages, steps = (as_count(entry, "each entry of message_budget") for entry in pair)
        if messages > MOST_MESSAGES or steps > MOST_STEPS:
            raise ValueError(
                f"message_budget may have up to {MOST_MESSAGES:,} messages and {MOST_STEPS:,} steps, found "
                f"{value!r}; state it for a shorter span"
            )
        if messages * self.max_hold < steps:
            raise ValueError(
                f"message_budget needs at least {math.ceil(steps / self.max_hold)} messages in {steps} steps, since "
                f"max_hold is {self.max_hold}; allow that many, or raise max_hold to {math.ceil(steps / messages)}"
            )
        if self.loss:
            raise ValueError(
                "message_budget cannot be kept with loss, since a node repeats a lost message without being asked; "
                "leave out one of the two, or use message_cost"
            )
        return messages, steps

    def _checked_segments(self, value: int) -> int:
        segments = as_count(value, "segments")
        if segments > MOST_SEGMENTS:
            raise ValueError(f"segments is {segments}, over the limit of {MOST_SEGMENTS}; more gain next to nothing")
        if segments > 1 and self.min_hold > 1 and self.state_limits is not None:
            raise ValueError(
                "state_limits cannot be kept with both segments and min_hold, since a message may come just after a "
                "piece has begun, and must then leave its input on; leave out one of the three"
            )
        return segments

    def _checked_limits(self, value: Array) -> Tensor | None:
        limits, n = as_bounds(value, "state_limits", finite=False), len(self.state_bounds)
        if len(limits) != n:
            raise ValueError(f"state_limits has {len(limits)} pairs, but state_bounds describes {n} states")
        return limits if limits.isfinite().any() else None

    def check_safe_input(self, value: Array) -> Tensor:
        p = len(self.input_bounds)
        input = as_vector(value, "safe_input", p, f"input_bounds describes {p} inputs")
        allowed = self.admit(input)
        for index in ((allowed - input).abs() > SLACK * Box(self.input_bounds).half_range).nonzero()[:, 0].tolist():
            raise ValueError(
                f"{described_entry('safe_input', index, self.input_names)} is {input[index]:g}, which input_bounds or "
                f"input_levels do not allow; the nearest that they do is {allowed[index]:g}"
            )
        return allowed

    def _check_radians(self) -> None:
        for index in self.angles:
            low, high = self.state_bounds[index].tolist()
            if high - low > 2.01 * math.tau:
                entry = described_entry("state_bounds", index, self.state_names)
                warn(
                    DataWarning(
                        f"angles are in radians and wrap at ±π, but {entry} is ({low:g}, {high:g}). "
                        "If that is in degrees, convert the state to radians, or leave it out of angles"
                    )
                )

    def _weight(self) -> Tensor:
        return self.cost.Q if isinstance(self.cost, WeightedCost) else self._default_weight()

    def _default_weight(self) -> Tensor:
        return torch.diag(Box(self.state_bounds).half_range ** -2)

    def _inside(self, value: Array, name: str, fix: str = "move it or widen the bounds") -> Tensor:
        box, n = Box(self.state_bounds), len(self.state_bounds)
        state = as_vector(value, name, n, f"state_bounds describes {n} states")
        unit = box.to_unit(wrap_around(state, box.centre, self.angles))
        for index in (unit.abs() > 1 + SLACK).nonzero()[:, 0].tolist():
            low, high = self.state_bounds[index].tolist()
            entry = described_entry(name, index, self.state_names)
            raise ValueError(f"{entry} is {state[index]:g}, outside state_bounds ({low:g}, {high:g}); {fix}")
        return state

    def pack(self) -> dict[str, Any]:
        costs = {"cost": pack_cost(self.cost), "input_cost": pack_cost(self.input_cost)}
        from_columns = [name for name in NAME_FIELDS if isinstance(vars(self)[name], ColumnNames)]
        return vars(self) | costs | {"from_columns": from_columns}

    def code(self) -> dict[str, Function | None]:
        """Return the user's functions, which ``pack`` leaves out."""
        return code_of(self.cost, self.input_cost)

    def problem(self) -> dict[str, Any]:
        """Return the same without the names, which change no decision."""
        return {name: value for name, value in self.pack().items() if name not in (*NAME_FIELDS, "from_columns")}

    def is_same_problem(self, other: Task) -> bool:
        """Return whether a controller for one is one for the other, which may start elsewhere."""
        return same(self.problem() | {"initial_state": None}, other.problem() | {"initial_state": None})

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> Task:
        fields: dict[str, Any] = packed | {name: unpack_cost(packed[name]) for name in ("cost", "input_cost")}
        for name in fields.pop("from_columns", ()):
            fields[name] = ColumnNames(fields[name])
        return cls(**fields)


def _checked_move_cost(value: Array, p: int) -> Tensor | None:
    prices = as_vector(value, "move_cost")
    if len(prices) not in (1, p) or (prices < 0).any():
        raise ValueError(
            f"move_cost must be one price, or one for each of the {p} inputs, none negative; found {value!r}"
        )
    return prices.expand(p).clone() if prices.any() else None


def check_task(task: Task) -> Task:
    """Return ``task``, or say that the arguments are probably in the wrong order."""
    if not isinstance(task, Task):
        raise TypeError(f"task must be a Task, found {type(task).__name__}; check the order of the arguments")
    return task
