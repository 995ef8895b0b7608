"""What a step of each input does near the setpoint, by the model and by draws of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import on_host
from .._core.coordinates import Box, wrap
from ..control.equilibrium import SECANT_REACH, Linearisation
from ..dynamics import GPDynamics
from ..dynamics.draws import Draw
from ..task import Task

GP_DRAWS = 32
# A response has settled within this share of its end. One that takes longer than so many steps never does.
SETTLED, LONGEST = 0.05, 2048
# The slopes are taken over so many half-ranges of the states.
STATE_REACH = 0.01
QUANTILES = (0.05, 0.95)


class Responses(NamedTuple):
    """Of m readings to a unit of each of the p + d inputs. Row 0 is the model's, and the others are its draws'."""

    paths: np.ndarray  # (1 + K, LONGEST, m, p + d): after each step, with the dead time
    radii: np.ndarray  # (1 + K,): the spectral radius

    def settling_times(self) -> np.ndarray:
        """Return the steps ``(1 + K, m, p + d)`` after which each stays near its end, or inf."""
        end = self.paths[:, -1:]
        apart = ~(np.abs(self.paths - end) <= SETTLED * np.abs(end))
        steps = 1 + (apart * np.arange(1, LONGEST + 1)[:, None, None]).max(1)
        return np.where((steps < LONGEST / 2) & (self.radii < 1)[:, None, None], steps, np.inf)

    def gains(self) -> np.ndarray:
        """Return where each ends, or ±inf."""
        end = self.paths[:, -1]
        return np.where(np.isfinite(self.settling_times()), end, np.copysign(np.inf, end))


def interval(values: np.ndarray) -> np.ndarray:
    """Return the model's value, and the ends of the range that holds 90% of its draws', ``(3, ...)``."""
    return np.concatenate([values[:1], np.quantile(values[1:], QUANTILES, axis=0, method="nearest")])


@torch.no_grad()
@np.errstate(all="ignore")
def responses(model: GPDynamics, task: Task, rest: Linearisation) -> Responses:
    """Return them for the linearisation at rest. An input's slope is a secant, since it may rest in a dead zone."""
    (m, p, _), n, matcher = task.sizes, len(rest.state), model.reduced(task.sizes[2])
    states = Box(task.state_bounds if model.observer is None else model.observer.region).to(model.device)
    inputs, point = (
        Box(task.model_input_bounds).to(model.device),
        torch.cat([rest.state, rest.input, matcher.typical_disturbance]),
    )
    reach = torch.diag(torch.cat([STATE_REACH * states.half_range, SECANT_REACH * inputs.half_range]))
    ends = torch.cat([point + reach, point - reach])
    ends[:, n : n + p] = ends[:, n : n + p].clamp(inputs.low[:p], inputs.high[:p])

    reached, dead_times = _of_draws(model, ends, matcher.mean(ends[:, :n], ends[:, n:]))
    rises, spans = wrap(torch.sub(*reached.chunk(2, 1)), task.angles), torch.sub(*ends.chunk(2)).diagonal()
    flow, paths = np.split(np.nan_to_num(on_host((rises / spans[:, None]).mT)), [n], 2)
    radii, paths = np.abs(np.linalg.eigvals(flow)).max(1), paths[:, None]
    # Each round doubles the steps whose responses are known.
    while paths.shape[1] < LONGEST:
        paths, flow = (
            np.hstack([paths, paths[:, -1:] + flow[:, None] @ paths]).clip(-1e100, 1e100),
            (flow @ flow).clip(-1e100, 1e100),
        )
    for path, dead_time in zip(paths, dead_times, strict=True):
        path[..., :p] = np.pad(path[..., :p], ((dead_time, 0), (0, 0), (0, 0)))[:LONGEST]
    return Responses(paths[:, :, :m], radii)


def _of_draws(model: GPDynamics, points: Tensor, mean: Tensor) -> tuple[Tensor, list[int]]:
    """Return the next states ``(1 + K, Q, n)`` by the model and its draws, and their dead times."""
    if (uncertainty := model.uncertainty) is not None:
        draws = mean + uncertainty.features(points) @ uncertainty.draws.mT
        dead_time = 0 if model.observer is None else model.observer.dead_time
        return torch.cat([mean[None], draws]), [dead_time, *uncertainty.dead_times.tolist()]
    random, (state, input) = np.random.default_rng(0), points.tensor_split([mean.shape[1]], 1)
    functions = (Draw(model.posterior(), random) for _ in range(GP_DRAWS))
    return torch.stack([mean, *(function(state, input) for function in functions)]), [0] * (1 + GP_DRAWS)
