"""Rigs that have changed, and a long run under new setpoints in which to notice that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .hardware import Running, half_ranges, jumping_loads

SERVICE_STEPS, STEPS_PER_SETPOINT, SETPOINT_REACH = 2000, 200, 0.4


class Scaled(NamedTuple):
    """A derivative with its input times ``gain``, and the rates of some states times ``speed``."""

    f: Callable
    gain: float
    speed: float
    states: slice

    def __call__(self, x, u):
        rates = np.array(self.f(x, self.gain * u))
        rates[self.states] *= self.speed
        return rates


def changed(rig, gain=1.0, speed=1.0, states=slice(None)):
    """Return a rig whose step is ``Sampled``, with another gain or speed."""
    step = rig.step._replace(f=Scaled(rig.step.f, gain, speed, states))
    return rig._replace(step=step, resting_input=list(np.divide(rig.resting_input, gain)))


class Service:
    """A rig from rest, under a load that jumps and a new setpoint every 200 steps.

    Attributes:
        plant: Its ``rig`` may be replaced at any time.
        setpoints: One for each step.
        messages: The step and the status of each.
    """

    def __init__(self, rig, seed, steps=SERVICE_STEPS):
        rig, task = rig._replace(start=rig.rest, steps=steps), rig.task()
        self.plant = Running(rig, seed, jumping_loads(rig, seed))
        moves = np.random.default_rng([seed, 2]).uniform(-1, 1, (steps // STEPS_PER_SETPOINT + 1, len(rig.sensors)))
        moves = SETPOINT_REACH * half_ranges(task.state_bounds.numpy()) * moves
        self.setpoints = np.repeat(task.setpoint.numpy() + moves, STEPS_PER_SETPOINT, 0)[:steps]
        self.messages, self._reading = [], self.plant.reset()
        # The input, the step of the last message, the hold and the window.
        self._order = None, 0, 0, -np.inf, np.inf

    def run(self, live, steps=SERVICE_STEPS):
        """Let a ``live`` serve for some more steps, and return it."""
        first, (input, sent, hold, low, high) = len(self.plant.outputs), self._order
        for step in range(first, first + steps):
            if step - sent >= hold or np.any((self._reading < low) | (self._reading > high)):
                input, hold = live(self._reading, elapsed=step - sent, setpoint=self.setpoints[step])
                sent, (low, high) = step, (end.numpy() for end in live.window)
                self.messages.append((step, live.status))
            self._reading = self.plant.step(input)
        self._order = input, sent, hold, low, high
        return live

    def noticed(self):
        """Return the step of the first ``"drift"``, or None."""
        return next((step for step, status in self.messages if status == "drift"), None)
