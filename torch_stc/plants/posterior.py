"""Plants that a learned model thinks possible."""

from __future__ import annotations

import copy
from collections import deque

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import wrap
from .._core.tensors import CPU, Array, as_vector
from ..dynamics import GPDynamics
from ..dynamics.draws import Draw
from .protocol import Plant


def from_model(model: GPDynamics, *, seed: int | None = None) -> Plant:
    """Make a plant that draws new dynamics from the model's posterior at each reset, and keeps them for the run.

    It adds the model's noise. With an observer it has the dead time too, and reports noisy readings.

    Args:
        model: Later changes to it do not reach the plant.
        seed: For the draws and the noise. A seeded simulation sets its own.
    """
    if not isinstance(model, GPDynamics):
        raise TypeError(f"model must be a GPDynamics, found {type(model).__name__}; for a Learner, pass its .model")
    return PosteriorPlant(model, seed)


class PosteriorPlant:
    """What ``from_model`` returns."""

    def __init__(self, model: GPDynamics, seed: int | None) -> None:
        self._posterior, self._observer = copy.deepcopy(model.posterior()), copy.deepcopy(model.observer)
        data, observer = model.transitions, self._observer
        self._start = data.states[0] if observer is None else observer.start
        self._readings = data.sizes[0] if observer is None else len(observer.noise)
        self._inputs = data.sizes[1]
        self._random = np.random.default_rng(seed)
        self._draw: Draw | None = None

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def reset(self, state: Array | None = None) -> Tensor:
        self._state, observer = self._start.clone(), self._observer
        if state is not None:
            self._state[: self._readings] = as_vector(state, "state", self._readings, f"the model has {self._readings}")
        self._on_the_way = deque([] if observer is None else [observer.earlier_input] * observer.dead_time)
        self._draw = Draw(self._posterior, self._random)
        return self._read()

    @torch.no_grad()
    def step(self, input: Array) -> Tensor:
        if self._draw is None:
            raise RuntimeError("call reset before step")
        ordered = as_vector(input, "input", self._inputs, f"the model has {self._inputs}")
        self._on_the_way.append(ordered.to(self._start.device))
        acting = self._on_the_way.popleft()
        if self._observer is not None:
            acting = acting + self._noise(self._observer.input_variance.sqrt())
        self._state = self._draw(self._state[None], acting[None])[0] + self._noise(self._posterior.noise.sqrt())
        return self._read()

    def _noise(self, deviations: Tensor) -> Tensor:
        return deviations * deviations.new_tensor(self._random.standard_normal(len(deviations)))

    def _read(self) -> Tensor:
        reading = self._state[: self._readings]
        if self._observer is not None:
            reading = (reading + self._noise(self._observer.noise)).clamp(*self._observer.reach.T)
        return wrap(reading, self._posterior.angles).to(CPU, copy=True)
