"""Predict the readings that follow some known ones."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.batches import on_host
from .._core.coordinates import Box, wrap
from .._core.tensors import Array, as_tensor
from ..dynamics import GPDynamics, Observer
from ..dynamics.local_model import LocalModel
from ..dynamics.uncertainty import CorrectedMatcher
from ..gaussian import Gaussian
from ..task import Task
from .filter import Filter
from .prediction import Predictor, loaded

# A load that the data showed has wandered for about so many steps before the first reading.
WANDERED = 100
# In half-ranges. A draw that has run away counts for no more.
LARGEST_DEVIATION = 10.0


@torch.no_grad()
def forecast(
    model: GPDynamics, task: Task, readings: Array, inputs: Array, disturbances: Array | None = None
) -> Gaussian:
    """Return the s readings that follow k known ones, given k − 1 + s inputs."""
    readings = _table(readings, "readings", len(task.state_bounds), "state_bounds", model.device, finite=False)
    inputs = _table(inputs, "inputs", len(task.input_bounds), "input_bounds", model.device, finite=True)
    if len(inputs) < len(readings):
        raise ValueError(
            f"{len(readings)} readings need at least {len(readings)} inputs, found {len(inputs)}: one after each "
            "reading, and one more for each further step"
        )
    if (disturbances is None) != (task.disturbance_bounds is None):
        raise ValueError(f"the task has {task.sizes[2]} disturbances; pass disturbances= if it has any, and else not")
    if disturbances is not None:
        rows = _table(disturbances, "disturbances", task.sizes[2], "disturbance_bounds", model.device, finite=True)
        if len(rows) != len(inputs):
            raise ValueError(f"disturbances has {len(rows)} rows, but inputs has {len(inputs)}; give one for each")
        inputs = torch.cat([inputs, rows], 1)
    if model.observer is None:
        means, covariances = _from_state(model, readings, inputs)
    else:
        means, covariances = _from_filter(model, model.observer, task, readings, inputs)
    return Gaussian.unchecked(means, covariances)


def _table(value: Array, name: str, size: int, source: str, device: torch.device, *, finite: bool) -> Tensor:
    table = as_tensor(value, name, device=device, finite=finite)
    table = table.reshape(-1, size) if table.ndim == 1 and size in (1, len(table)) else table
    if table.ndim != 2 or table.shape[1] != size or not len(table):
        raise ValueError(f"{name} has shape {tuple(table.shape)}, but {source} asks for rows of {size}")
    return table


def _from_state(model: GPDynamics, readings: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    complete = readings.isfinite().all(1).nonzero()
    if not len(complete):
        raise ValueError("every row of readings has a missing entry; without an observer, one must be complete")
    last = int(complete[-1])
    beliefs = [model.predict(readings[last], inputs[last])]
    for input in inputs[last + 1 :]:
        beliefs.append(model.propagate(beliefs[-1], input, tolerance=1e-4))
    ahead = beliefs[len(readings) - 1 - last :]
    return torch.stack([each.mean for each in ahead]), torch.stack([each.covariance for each in ahead])


def _from_filter(
    model: GPDynamics, observer: Observer, task: Task, readings: Tensor, inputs: Tensor
) -> tuple[Tensor, Tensor]:
    """The model forecasts, and beside it each of its draws does. How far they lie from it adds to the band."""
    matcher, dead_times = model.reduced(task.sizes[2]), np.array([observer.dead_time])
    if (uncertainty := model.uncertainty) is not None:
        matcher = CorrectedMatcher(matcher, uncertainty, pad(uncertainty.draws, (0, 0, 0, 0, 1, 0)))
        dead_times = np.append(dead_times, on_host(uncertainty.dead_times))
    # The inputs from before the first reading are taken to equal the first.
    late = torch.from_numpy(np.maximum(np.arange(len(inputs))[:, None] - dead_times, 0))
    (chosen, disturbances), count = inputs.tensor_split([task.sizes[1]], 1), len(dead_times)
    acting = torch.cat([chosen[late], disturbances[:, None].expand(-1, count, -1)], 2)
    means, covariances = filtered_forecasts(matcher, observer, task, readings[:, None].expand(-1, count, -1), acting)
    scale = LARGEST_DEVIATION * Box(task.state_bounds).half_range.to(model.device)
    apart = wrap(means[1:] - means[0], task.angles).nan_to_num(torch.inf).clamp(-scale, scale).transpose(0, 1)
    return means[0], covariances[0] + apart.mT @ apart / max(count - 1, 1)


def filtered_forecasts(
    matcher: LocalModel, observer: Observer, task: Task, readings: Tensor, acting: Tensor
) -> tuple[Tensor, Tensor]:
    """Return S forecasts ``(S, s, m)`` and their covariances, from ``(k, S, m)`` and ``(k − 1 + s, S, p + d)``."""
    predictor = Predictor(matcher, observer, Box(task.input_bounds).half_range.to(matcher.device))
    filter, (known, count, m) = Filter(predictor, task.angles), readings.shape
    modes = filter.read(filter.start(count, midway=True, load=observer.drift * WANDERED**0.5), readings[0])[0]
    for input, reading in zip(acting, readings[1:], strict=False):
        modes = filter.read(filter.advance(modes, input), reading)[0]
    belief = filter.belief(modes)
    assert belief.load is not None
    # Unless the data showed a load, it is probably the model's own error, and lasts as long as the readings did.
    fading = 1.0 if observer.drift else 1 - 1 / known
    with_load = [loaded(input, belief.load * fading**step) for step, input in enumerate(acting[known - 1 :])]
    means, covariances, _ = predictor.rollout(belief._replace(load=None), with_load)
    mean = wrap(means[..., :m].clamp(*observer.reach.T), task.angles)
    return mean, observer.tails * (covariances[..., :m, :m] + torch.diag(observer.noise**2))
