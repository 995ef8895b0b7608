"""Fit a learner's model: GPs on the measured state, or on the filtered state if readings are partial or sparse."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..dynamics import GPDynamics, Hyperparameters
from ..identification import identify, least_readings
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
    prior_mean: str

    def __call__(self, screened: ScreenedData, earlier: GPDynamics | None, effort: str) -> GPDynamics | None:
        """Return a model that builds on an ``earlier`` one, or None if the data are too few for any."""
        task, device = screened.task, screened.dataset.transitions.states.device
        if self.observer or screened.dataset.is_sparse:
            runs = screened.dataset.runs(screened.unusable)
            if sum(int(run.readings[1:].isfinite().sum()) for run in runs) < least_readings(task) * task.sizes[0]:
                return None
            hint = None if earlier is None else earlier.observer
            return identify(runs, task, hint, effort=effort, device=device, **asdict(self))
        data, warm_start = screened.spread, None if earlier is None else earlier.hyperparameters
        if not len(data):
            return None

        def fitted(prior_mean: str, warm_start: Hyperparameters | None) -> GPDynamics:
            options: dict[str, Any] = {"prior_mean": prior_mean, "angles": task.angle_centres}
            kernels = GPDynamics.fit(data, warm_start=warm_start, **options).hyperparameters
            return GPDynamics(data, _widened(kernels, len(data)), **options)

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


def _widened(kernels: Hyperparameters, count: int) -> Hyperparameters:
    """Allow for the numbers that were fitted to the same data: a linear fit and a kernel. The mean stays as it is."""
    fitted = 2 * kernels.lengthscales.shape[1] + 3
    factor = count / max(count - fitted - 2, count / MOST_WIDENING)
    return Hyperparameters(kernels.lengthscales, factor * kernels.signal_variances, factor * kernels.noise_variances)
