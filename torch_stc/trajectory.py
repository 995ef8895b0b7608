"""The record of one run, and the measures taken on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from pandas import DataFrame
from torch import Tensor
from torch.nn.functional import pad

from ._core.names import headings, signal_frame
from .plotting import plot_runs
from .schedule import Schedule
from .task import Task, check_task

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What ``simulate`` returns. The tensors are on the CPU.

    Attributes:
        states: The start and the state after each step, ``(steps + 1, n)``.
        inputs: The input at each step, ``(steps, p)``.
        holds: The hold that each message asked for, ``(messages,)``. The last may outlast the run.
        stopped: Why the run has fewer steps than were asked for, or None.
        task: The controller's task, if it has one.
        lost: Which messages were lost, ``(messages,)``. Each has a hold of 1.
        truncated: Whether it stopped only because the plant's time ran out.
        succeeded: Whether it stopped because the plant reached its goal.
        cut: The steps by which the window or a trigger ended each hold early, ``(messages,)``.
        windows: The (low, high) in force after each message, ``(messages, n, 2)``, or None without ``wake``.
        thresholds: The same for the reading that each step reached, ``(steps, n, 2)``. Pieces change it in a silence.
        faults: After which messages the status was ``"sensor_fault"``, ``(messages,)``.
        drifts: After which it was ``"drift"``, ``(messages,)``.
        degraded: After which it was ``"degraded"``, ``(messages,)``.
        disturbances: Those during each step, ``(steps, d)``.
        setpoints: The schedule at each state, ``(steps + 1, n)``, or None if the setpoint was the task's.
        bands: The band at each state, ``(steps + 1, n, 2)``, if the run was given any.
        input_prices: Those of each step, ``(steps, p)``, if the run was given any.
    """

    states: Tensor
    inputs: Tensor
    holds: Tensor
    stopped: str | None = None
    task: Task | None = None
    _: KW_ONLY
    lost: Tensor = None  # type: ignore[assignment]
    truncated: bool = False
    succeeded: bool = False
    cut: Tensor = None  # type: ignore[assignment]
    windows: Tensor | None = None
    thresholds: Tensor | None = None
    faults: Tensor = None  # type: ignore[assignment]
    drifts: Tensor = None  # type: ignore[assignment]
    degraded: Tensor = None  # type: ignore[assignment]
    disturbances: Tensor = None  # type: ignore[assignment]
    setpoints: Tensor | None = None
    bands: Tensor | None = None
    input_prices: Tensor | None = None

    def __post_init__(self) -> None:
        if self.disturbances is None:
            vars(self)["disturbances"] = self.states.new_zeros(len(self.inputs), 0)
        for name in ("lost", "cut", "faults", "drifts", "degraded"):
            if vars(self)[name] is None:
                vars(self)[name] = torch.zeros_like(self.holds, dtype=torch.int64 if name == "cut" else torch.bool)
        if self.thresholds is None and self.windows is not None:
            vars(self)["thresholds"] = self.windows.repeat_interleave(self.holds - self.cut, 0)[: len(self.inputs)]

    @property
    def failed(self) -> bool:
        """Whether the run ended early for any reason but the plant's time limit or its goal."""
        return self.stopped is not None and not (self.truncated or self.succeeded)

    @property
    def messages(self) -> int:
        """The number of transmissions that start within the run."""
        return len(self.holds)

    @property
    def message_steps(self) -> Tensor:
        """The step at which each message was sent, ``(messages,)``."""
        lengths = self.holds - self.cut
        return lengths.cumsum(0) - lengths

    @property
    def early(self) -> Tensor:
        """Which messages a window or a trigger sent before the hold was over, ``(messages,)``."""
        return pad(self.cut, (1, 0))[:-1] > 0

    @property
    def moves(self) -> Tensor:
        """How often each input changed, ``(p,)``."""
        return (self.inputs.diff(dim=0) != 0).sum(0)

    def state_cost(self, task: Task | None = None) -> float:
        """Return the task's cost, summed over every step after the start."""
        task = self._task(task)
        return float(task.cost.value(self._misses(task)[1:]).sum())

    def bill(self, task: Task | None = None) -> float:
        """Return what the inputs cost at the run's prices, or else at the task's ``input_price``."""
        prices = self._task(task).input_price if self.input_prices is None else self.input_prices
        return 0.0 if prices is None else float((prices * self.inputs).sum())

    def total(self, task: Task | None = None) -> float:
        """Return what the planner minimises: the state cost, any input cost and bill, and each message and move."""
        return float(self.scores(self._task(task)).total)

    def late_error(self, task: Task | None = None) -> float:
        """Return the largest √(eᵀQe) over the last quarter of the run, for the distance e to the setpoint or band."""
        task = self._task(task)
        late = self._misses(task)[math.ceil(0.75 * (len(self.states) - 1)) :]
        return float(task.norm(late).nan_to_num(math.inf, math.inf).max())

    def breach(self, task: Task | None = None) -> float:
        """Return how far the run passed ``state_limits`` after it was first inside them, in half-ranges."""
        excess = self._task(task).excess(self.states).amax(1)
        inside = (excess == 0).nonzero()
        return float(excess[int(inside[0]) if len(inside) else 0 :].max())

    def plot(
        self,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        dt: float | None = None,
    ) -> Figure:
        """Draw the states, inputs and holds over time, with the messages marked. ``dt`` is a step in seconds."""
        return plot_runs(self, state_names=state_names, input_names=input_names, dt=dt)

    def to_pandas(self) -> DataFrame:
        """Return a table with a row for each step, and one for the last state.

        The signals stand under their names, then any schedule. ``message`` and ``lost`` mark where a message
        was sent and lost, and ``hold`` is what it asked for, or NaN. With windows, ``early`` marks those that one sent.
        """
        n, p = self.states.shape[1], self.inputs.shape[1]
        names = headings(getattr(self.task, "state_names", None), n, "state")
        names += headings(getattr(self.task, "input_names", None), p, "input")
        names += headings(getattr(self.task, "disturbance_names", None), self.disturbances.shape[1], "disturbance")
        acting = torch.cat([self.inputs, self.disturbances], 1)
        signals = torch.cat([self.states, pad(acting, (0, 0, 0, 1), value=math.nan)], 1)
        if self.setpoints is not None:
            names, signals = names + headings(None, n, "setpoint"), torch.cat([signals, self.setpoints], 1)
        if self.bands is not None:
            names += headings(None, n, "low") + headings(None, n, "high")
            signals = torch.cat([signals, *self.bands.unbind(2)], 1)
        if self.input_prices is not None:
            names += headings(None, p, "price")
            signals = torch.cat([signals, pad(self.input_prices, (0, 0, 0, 1), value=math.nan)], 1)
        hold = torch.full_like(signals[:, 0], math.nan).index_put((self.message_steps,), self.holds.double())
        lost = torch.zeros_like(hold, dtype=torch.bool).index_put((self.message_steps,), self.lost)
        columns = {"message": ~hold.isnan(), "hold": hold, "lost": lost}
        if self.windows is not None:
            columns["early"] = torch.zeros_like(lost).index_put((self.message_steps,), self.early)
        return signal_frame("step", names, signals, **columns)

    # What follows is for the library's other parts.

    def scores(self, task: Task) -> Scores:
        schedule, messages = (
            Schedule(self.setpoints, self.bands, self.input_prices),
            self.holds.new_tensor([self.messages]),
        )
        return Scores.of(task, schedule, self.filled()[None, 1:], self.inputs[None], messages)

    def _misses(self, task: Task) -> Tensor:
        return task.miss(self.filled(), self.setpoints, self.bands)

    def filled(self) -> Tensor:
        """Return the states, with each missing reading replaced by the one before it, or else the first."""
        known = ~self.states.isnan()
        steps = torch.arange(len(known), device=known.device)[:, None]
        latest = (steps * known).cummax(0).values.maximum(known.long().argmax(0))
        return self.states.gather(0, latest)

    def _task(self, task: Task | None) -> Task:
        task = task or self.task
        if task is None:
            raise ValueError("this run's controller has no task; pass one")
        return check_task(task)

    def __repr__(self) -> str:
        ending = f", stopped because {self.stopped}" if self.stopped else ""
        kinds = f", {int(self.lost.sum())} lost" if self.lost.any() else ""
        kinds += f", {int(self.early.sum())} early" if self.early.any() else ""
        kinds += f", {int(self.faults.sum())} in a sensor fault" if self.faults.any() else ""
        kinds += f", {int(self.drifts.sum())} under drift" if self.drifts.any() else ""
        kinds += f", {int(self.degraded.sum())} degraded" if self.degraded.any() else ""
        if self.input_prices is not None or (self.task is not None and self.task.input_price is not None):
            kinds += f", a bill of {self.bill():.4g}"
        breach = 0.0 if self.task is None else self.breach()
        passed = f", passed state_limits by {breach:.2%} of a half-range" if breach else ""
        return f"Trajectory({len(self.inputs)} steps, {self.messages} messages{kinds}{passed}{ending})"


class Scores(NamedTuple):
    """Of S runs of T steps. Each is a sum over the steps."""

    total: Tensor  # (S,): as ``Trajectory.total``
    bill: Tensor  # (S,)
    outside: Tensor  # (S,): the steps after which a reading missed its setpoint or its band
    messages: Tensor  # (S,)
    squares: Tensor  # (S, n): of each reading's misses

    @classmethod
    def of(cls, task: Task, schedule: Schedule, readings: Tensor, inputs: Tensor, messages: Tensor) -> Scores:
        """Return them from the readings ``(S, T, n)`` after each step, and the inputs ``(S, T, p)`` during it."""
        misses, prices = schedule.misses(task, readings), schedule.over(inputs.shape[1]).prices
        prices = task.input_price if prices is None else prices
        bill = (inputs * (0 if prices is None else prices)).sum((1, 2))
        total = task.cost.value(misses).sum(1) + task.message_cost * messages.double() + bill
        if task.input_cost is not None:
            total = total + task.input_cost.value(inputs).sum(1)
        if task.move_cost is not None:
            total = total + (task.move_cost * (inputs.diff(dim=1) != 0)).sum((1, 2))
        return cls(total, bill, misses.any(2).sum(1), messages, misses.square().sum(1))

    @classmethod
    def summed(cls, parts: Sequence[Scores]) -> Scores:
        return cls._make(torch.stack(each).sum(0) for each in zip(*parts, strict=True))
