"""Fit a learner's model: GPs on the measured state, or on the filtered state if readings are partial or sparse."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ..dynamics import GPDynamics, Hyperparameters
from ..estimation.identification import identify, least_readings
from .diagnosis import ScreenedData

# In variance, where the data are hardly more than the numbers fitted to them.
MOST_WIDENING = 10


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
        options: dict[str, Any] = {"prior_mean": self.prior_mean, "angles": task.angle_centres}
        kernels = GPDynamics.fit(data, warm_start=warm_start, **options).hyperparameters
        return GPDynamics(data, _widened(kernels, len(data)), **options)


def _widened(kernels: Hyperparameters, count: int) -> Hyperparameters:
    """Allow for the numbers that were fitted to the same data: a linear fit and a kernel. The mean stays as it is."""
    fitted = 2 * kernels.lengthscales.shape[1] + 3
    factor = count / max(count - fitted - 2, count / MOST_WIDENING)
    return Hyperparameters(kernels.lengthscales, factor * kernels.signal_variances, factor * kernels.noise_variances)
