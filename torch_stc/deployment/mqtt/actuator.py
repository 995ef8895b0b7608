"""One input of a plain device: what it should have, what it is believed to have, and when to tell it again."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .devices import Input

# A command that is not confirmed goes again after 1, 2, 4, … steps, and then every so many.
LONGEST_WAIT = 6
# A device has failed if it has not confirmed for over so many steps. One that rests near the command has after so many
# tries.
UNCONFIRMED_STEPS, TRIES = 3, 3
# Near is within half of its resolution and this share of the input's range.
NEAR = 0.02


class Pace(NamedTuple):
    """The steps between the repeats of a command."""

    trusted: float = math.inf  # for which the device's word holds
    longest: int | None = None  # that the user allows between any two commands
    period: int = 0  # that a budget can keep up


@dataclass(eq=False)
class Actuator:
    """Values are in the task's units. Only the fields outlive the service, so a restart trusts nothing it had sent.

    Attributes:
        wanted: What the device should have, as it can take it. None before the first order.
        has: What it is believed to have: by its own word if it echoes, and else by the last command.
        tries: The commands since it last confirmed one, or without an echo since the last change.
    """

    input: Input
    bounds: tuple[float, float]
    safe: float
    echoes: bool  # whether it is known to report its input

    def __post_init__(self) -> None:
        self.wanted: float | None = None
        self.has: float | None = None
        self.tries, self._is_owed, self._sent_at, self._heard_at, self._unconfirmed_for = 0, False, 0, 0, 0
        # Its report since the wanted value last changed, and the one before that change.
        self._report: float | None = None
        self._earlier_report: float | None = None

    @classmethod
    def unpack(cls, input: list[Any], bounds: list[float], safe: float, echoes: bool) -> Actuator:
        return cls(Input.unpack(*input), (bounds[0], bounds[1]), safe, echoes)

    def want(self, value: float) -> None:
        value = self.input.command.command(value, *self.bounds)[1]
        if self.wanted is not None and value != self.wanted:
            self.doubt()
        self.wanted, self._is_owed = value, self._is_owed or value != self.wanted

    def doubt(self) -> None:
        """Forget what the device has said, and send again."""
        self._earlier_report = self._earlier_report if self._report is None else self._report
        self._report, self._is_owed, self.tries = None, True, self.tries * self.echoes

    def remind(self) -> None:
        """Send once more."""
        self._is_owed = True

    def hear(self, payload: bytes, step: int) -> None:
        """Take in a message on the topic of its echo."""
        assert self.input.echo is not None
        if (report := self.input.echo.read_input(payload, *self.bounds)) is None:
            return
        self._report, self._heard_at, self.echoes = report, step, True
        self.has = self.wanted if self.is_confirmed or math.isnan(report) else report

    @property
    def is_confirmed(self) -> bool:
        """Whether it reports what is wanted. A near value may be its old one, so that counts once it has moved."""
        if self._report is None or self.wanted is None:
            return False
        gap, span, signal = abs(self._report - self.wanted), self.bounds[1] - self.bounds[0], self.input.command
        has_answered = self._report != self._earlier_report or self.tries >= TRIES
        return gap <= 1e-6 * span or (has_answered and gap <= NEAR * span + abs(signal.resolution / signal.scale) / 2)

    def settle(self) -> None:
        """End a step. A device that confirms, and takes it back within the step, has not confirmed."""
        if self.is_confirmed:
            self.tries, self._earlier_report, self._unconfirmed_for = 0, None, 0
        elif self.echoes and self.wanted is not None:
            self._unconfirmed_for += 1

    @property
    def has_failed(self) -> bool:
        """Return whether it should have confirmed by now."""
        return self._unconfirmed_for > UNCONFIRMED_STEPS and not self.is_confirmed

    def is_due(self, step: int, pace: Pace, *, may_guess: bool) -> bool:
        """Return whether to send. Unless it ``may_guess``, it repeats only what it has reason to think was missed."""
        if self.wanted is None or self._is_owed:
            return self.wanted is not None
        waited, doubling = step - self._sent_at, 2 ** min(max(self.tries - 1, 0), 30)
        if pace.longest is not None and waited >= pace.longest:
            return True
        if self.is_confirmed:
            return may_guess and min(waited, step - self._heard_at) >= pace.trusted
        if self.echoes:
            return waited >= max(min(doubling, LONGEST_WAIT), pace.period * (self.tries > 1))
        return may_guess and waited >= max(min(doubling, pace.longest or LONGEST_WAIT), pace.period)

    def send(self, step: int) -> tuple[Input, Any]:
        """Return the command that goes out now."""
        assert self.wanted is not None
        self.tries, self._is_owed, self._sent_at = self.tries + 1, False, step
        self.has = self.has if self.echoes and self.has is not None else self.wanted
        return self.command(self.wanted)

    def command(self, value: float) -> tuple[Input, Any]:
        return self.input, self.input.command.command(value, *self.bounds)[0]
