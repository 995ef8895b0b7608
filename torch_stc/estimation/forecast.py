"""Predict the readings that follow some known ones."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.coordinates import Box, wrap
from .._core.tensors import Array, as_tensor
from ..dynamics import GPDynamics, Observer
from ..gaussian import Gaussian
from ..task import Task
from .filter import Filter
from .prediction import Predictor, loaded

# A load that the data showed has wandered for about so many steps before the first reading.
WANDERED = 100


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
    _, p, d = task.sizes
    predictor = Predictor(model.reduced(d), observer, Box(task.input_bounds).half_range.to(model.device))
    filter, m = Filter(predictor, task.angles), readings.shape[1]
    # The inputs from before the first reading are taken to equal the first.
    late = torch.cat([inputs[:1].expand(observer.dead_time, -1), inputs])[: len(inputs), :p]
    acting = torch.cat([late, inputs[:, p:]], 1)[:, None]
    modes = filter.read(filter.start(1, midway=True, load=observer.drift * WANDERED**0.5), readings[:1])[0]
    for input, reading in zip(acting, readings[1:], strict=False):
        modes = filter.read(filter.advance(modes, input), reading[None])[0]
    belief, ahead = filter.belief(modes), acting[len(readings) - 1 :]
    assert belief.load is not None
    # Unless the data showed a load, it is probably the model's own error, and lasts as long as the readings did.
    fading = 1.0 if observer.drift else 1 - 1 / len(readings)
    with_load = [loaded(input, belief.load * fading**step) for step, input in enumerate(ahead)]
    means, covariances, _ = predictor.rollout(belief._replace(load=None), with_load)
    mean = wrap(means[0, :, :m].clamp(*observer.reach.T), task.angles)
    return mean, observer.tails * (covariances[0, :, :m, :m] + torch.diag(observer.noise**2))
