"""Plants that a learned model thinks possible."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import wrap
from .._core.rows import Rows, as_rows
from .._core.tensors import CPU, Array, as_tensor, as_vector
from ..dynamics import GPDynamics
from ..dynamics.draws import Draw
from .protocol import Plant


def from_model(model: GPDynamics, *, seed: int | None = None, disturbances: Array | None = None) -> Plant:
    """Make a plant that draws new dynamics from the model's posterior at each reset, and keeps them for the run.

    It adds the model's noise. With an observer it reports noisy readings, and draws what identification left unknown
    too: the parameters, the effect of another order, and the dead time.

    Args:
        model: Later changes to it do not reach the plant.
        seed: For the draws and the noise. A seeded simulation sets its own.
        disturbances: If the model was learned with any: a row for each step of a run, ``(s, d)``. The last row
            lasts. The plant offers them as an exact forecast.
    """
    if not isinstance(model, GPDynamics):
        raise TypeError(f"model must be a GPDynamics, found {type(model).__name__}; for a Learner, pass its .model")
    return PosteriorPlant(model, seed, disturbances)


class PosteriorPlant:
    """What ``from_model`` returns."""

    def __init__(self, model: GPDynamics, seed: int | None, disturbances: Array | None) -> None:
        self._posterior, self._observer = copy.deepcopy(model.posterior()), copy.deepcopy(model.observer)
        self._uncertainty = copy.deepcopy(model.uncertainty)
        data, observer = model.transitions, self._observer
        self._start = data.states[0] if observer is None else observer.start
        self._readings = data.sizes[0] if observer is None else len(observer.noise)
        self._rows = _disturbance_rows(model, disturbances)
        self._inputs, self.disturbances = data.sizes[1] - self._rows.shape[1], self._rows
        self._random = np.random.default_rng(seed)
        self._draw: Draw | None = None

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def reset(self, state: Array | None = None) -> Tensor:
        self._state, observer = self._start.clone(), self._observer
        if state is not None:
            self._state[: self._readings] = as_vector(state, "state", self._readings, f"the model has {self._readings}")
        self._draw, self.disturbances = Draw(self._posterior, self._random, self._uncertainty), self._rows
        self._on_the_way = self._start.new_zeros(1, 0, self._inputs)
        if observer is not None:
            dead_time = observer.dead_time if self._draw.dead_times is None else int(self._draw.dead_times[0])
            self._on_the_way = observer.earlier_input.repeat(1, dead_time, 1)
        return self._read()

    @torch.no_grad()
    def step(self, input: Array) -> Tensor:
        if self._draw is None:
            raise RuntimeError("call reset before step")
        ordered = as_vector(input, "input", self._inputs, f"the model has {self._inputs}")
        queue = Rows.queued(self._on_the_way, ordered[None, None].to(self._start.device))
        acting, self._on_the_way = queue.at(0)[0], queue.span(1, self._on_the_way.shape[1])
        if self._observer is not None:
            acting = acting + self._noise(self._observer.input_variance.sqrt())
        acting = torch.cat([acting, self.disturbances[0].to(acting.device)])
        self.disturbances = self.disturbances[min(1, len(self.disturbances) - 1) :]
        self._state = self._draw(self._state[None], acting[None])[0] + self._noise(self._posterior.noise.sqrt())
        return self._read()

    def _noise(self, deviations: Tensor) -> Tensor:
        return deviations * deviations.new_tensor(self._random.standard_normal(len(deviations)))

    def _read(self) -> Tensor:
        reading = self._state[: self._readings]
        if self._observer is not None:
            reading = (reading + self._noise(self._observer.noise)).clamp(*self._observer.reach.T)
        return wrap(reading, self._posterior.angles).to(CPU, copy=True)


def _disturbance_rows(model: GPDynamics, given: Array | None) -> Tensor:
    """Return them checked. Without an observer, a model does not know which of its inputs are disturbances."""
    width, observer = 0 if given is None else as_tensor(given, "disturbances").shape[-1], model.observer
    inputs = model.transitions.sizes[1]
    count = min(width, inputs - 1) if observer is None else inputs - len(observer.input_variance)
    if given is None and count:
        raise ValueError(f"the model was learned with {count} disturbances; pass their rows as disturbances=")
    if given is None:
        return torch.zeros(1, 0, dtype=torch.float64, device=CPU)
    return as_rows(given, "disturbances", count, f"the model has {count}")
