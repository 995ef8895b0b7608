"""Fit a learner's model: GPs on the measured state, or on the filtered state if readings are partial or sparse."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.coordinates import as_bounds
from .._core.user_code import UserCode
from ..dynamics import GPDynamics, Hyperparameters
from ..dynamics.own_kernels import KernelMaker, as_kernel_code, new_kernels
from ..dynamics.regression import PriorMeanKind, check_prior_mean
from ..identification import identify, least_readings
from ..identification.nominal import Knowledge, guessed_observer
from ..planning.planner import model_of_equations
from ..task import Task
from ..validation import ScreenedData

# In variance, where the data are hardly more than the numbers fitted to them.
MOST_WIDENING = 10
# The data hardly span a direction in which their standardised states have less variance than this.
UNSEEN_VARIANCE = 1e-4


@dataclass(frozen=True)
class Modeller:
    """A learner's options for its models."""

    observer: bool
    buffered: bool
    prior_mean: PriorMeanKind
    kernel: KernelMaker | None = None
    hidden_bounds: Any = None

    def checked(self, task: Task, device: torch.device) -> Modeller:
        """Return them, having tried any code of the user's. A module is copied."""
        prior_mean, hidden = check_prior_mean(self.prior_mean), self.hidden_bounds
        if hidden is not None and not (self.observer and callable(prior_mean)):
            raise ValueError(
                "hidden_bounds describes the states of your equations that are not read; pass those as prior_mean, "
                "with observer=True, or leave it out"
            )
        if self.observer and isinstance(self.kernel, Sequence) and not callable(prior_mean):
            raise ValueError("with observer=True the number of states is not known in advance; give one kernel for all")
        with torch.inference_mode(False):
            prior_mean = copy.deepcopy(prior_mean) if isinstance(prior_mean, nn.Module) else prior_mean
        hidden = None if hidden is None else as_bounds(hidden, "hidden_bounds")
        modeller = replace(self, prior_mean=prior_mean, hidden_bounds=hidden)
        try:
            modeller.before_any_data(task, device)
        except ValueError as error:
            if self.observer:
                raise ValueError(
                    f"{error}. Its state is the readings, and then one for each of hidden_bounds"
                ) from error
            raise
        if self.kernel is not None:
            unread = 0 if hidden is None else len(hidden)
            points = torch.eye(sum(task.sizes) + unread, dtype=torch.float64, device=device)
            new_kernels(as_kernel_code(self.kernel), task.sizes[0] + unread, points)
        return modeller

    def before_any_data(self, task: Task, device: torch.device) -> GPDynamics | None:
        """Return the model of its equations alone, if it has any."""
        if not callable(self.prior_mean):
            return None
        model = model_of_equations(self.prior_mean, task, device, self.hidden_bounds)
        if self.observer:
            model.observer = guessed_observer(task, self._hidden(task), self.buffered).to(device)
        return model

    def _hidden(self, task: Task) -> Tensor:
        return task.state_bounds[:0] if self.hidden_bounds is None else self.hidden_bounds

    def pack(self) -> dict[str, Any]:
        prior_mean = UserCode("prior_mean").pack() if callable(self.prior_mean) else self.prior_mean
        kernel = {} if self.kernel is None else {"kernel": UserCode("kernel").pack()}
        hidden = {} if self.hidden_bounds is None else {"hidden_bounds": self.hidden_bounds}
        return {"observer": self.observer, "buffered": self.buffered, "prior_mean": prior_mean} | kernel | hidden

    def __call__(self, screened: ScreenedData, earlier: GPDynamics | None, effort: str) -> GPDynamics | None:
        """Return a model that builds on an ``earlier`` one, or None if the data are too few for any."""
        task, device = screened.task, screened.dataset.transitions.states.device
        if self.observer or screened.dataset.is_sparse:
            runs = screened.dataset.runs(screened.unusable)
            if sum(int(run.readings[1:].isfinite().sum()) for run in runs) < least_readings(task) * task.sizes[0]:
                return None
            hint = None if earlier is None else earlier.observer
            mean = Knowledge(self.prior_mean, self._hidden(task)) if callable(self.prior_mean) else self.prior_mean
            options: dict[str, Any] = {"observer": self.observer, "buffered": self.buffered, "prior_mean": mean}
            return identify(runs, task, hint, effort=effort, kernel=self.kernel, device=device, **options)
        data, warm_start = screened.spread, None if earlier is None else earlier.hyperparameters
        if not len(data):
            return None

        def fitted(prior_mean: PriorMeanKind, warm_start: Hyperparameters | None) -> GPDynamics:
            options: dict[str, Any] = {"prior_mean": prior_mean, "kernel": self.kernel, "angles": task.angle_centres}
            return GPDynamics.fit(data, warm_start=warm_start, **options).widened(_widening(len(data), sum(task.sizes)))

        model = fitted(self.prior_mean, warm_start)
        if self.prior_mean == "linear" and not task.angle_centres and _has_an_unseen_unstable_mode(model, task):
            # Without a linear mean, nothing can tilt along collinear states.
            other = fitted("zero", None)
            return model if _has_an_unseen_unstable_mode(other, task) else other
        return model


def _has_an_unseen_unstable_mode(model: GPDynamics, task: Task) -> bool:
    """Return whether the model is unstable near the setpoint, in a direction that a stable plant's data hardly span."""
    data, n = model.transitions, len(task.setpoint)
    states, spread = data.states.cpu().numpy(), data.states.std(0, correction=0).cpu().numpy()
    prior_poles = np.linalg.eigvals(model.regression().slope[:, :n].cpu().numpy())
    if np.abs(prior_poles).max() >= 1 or not spread.all():
        return False
    row = int(np.linalg.norm((states - task.setpoint.cpu().numpy()) / spread, axis=1).argmin())
    flow = model.linearise(data.states[row], data.model_inputs[row])[0].cpu().numpy()
    poles, modes = np.linalg.eig(flow * spread / spread[:, None])
    mode = modes[:, np.abs(poles).argmax()]
    correlation = np.atleast_2d(np.corrcoef(states.T)) + 1e-12 * np.eye(n)
    variance = 1 / (mode.conj() @ np.linalg.solve(correlation, mode)).real
    return bool(np.abs(poles).max() > 1 and variance < UNSEEN_VARIANCE)


def _widening(count: int, size: int) -> float:
    """Return the factor on the variance for what was fitted to the same data: a linear mean and a kernel."""
    fitted = 2 * size + 3
    return count / max(count - fitted - 2, count / MOST_WIDENING)
