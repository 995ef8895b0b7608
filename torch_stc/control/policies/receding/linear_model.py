"""The model as it is linearised along a path. All plans of a plant are compared on this one model."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....estimation import Belief, Predictor
from ....estimation.maps import Affine
from ...equilibrium import with_secants
from ...objective import Objective
from .nodes import Nodes

# An unstable response is cut off here, so that its square is finite.
LARGEST = 1e100


class Path(NamedTuple):
    """Where S plants go. Angles are not wrapped."""

    states: Tensor  # (S, N + 1, n): at each node
    inputs: Tensor  # (S, N, p): the unit input of each interval


class Signals(NamedTuple):
    """The outlook of S plants at the nodes."""

    setpoints: Tensor  # (S, N + 1, n)
    disturbances: Tensor  # (S, N, d): the mean of each interval
    widths: Tensor | None = None  # (S, N + 1, 2 m). None where there is neither a band nor a price
    prices: Tensor | None = None  # (S, N, p): likewise, and None where the widths are


class Intervals(NamedTuple):
    """Over each of N intervals, state' = flow state + gain input + offset, for a unit input."""

    flow: Tensor  # (S, N, n, n)
    gain: Tensor  # (S, N, n, p)
    offset: Tensor  # (S, N, n)


class Tangents(NamedTuple):
    """One step of the model, near the start of each of N intervals of a path."""

    path: Path
    reached: Tensor  # (S, N, n)
    slopes: Tensor  # (S, N, n, n + p): by the state and the unit input

    def __call__(self, path: Path) -> Tensor:
        """Return where they take the start of each interval of another path."""
        moves = torch.cat([(path.states - self.path.states)[:, :-1], path.inputs - self.path.inputs], 2)
        return self.reached + (self.slopes * moves[:, :, None]).sum(3)


class LinearModel(NamedTuple):
    """The states of S plants at the nodes after the first are linear in their inputs."""

    tangents: Tangents
    intervals: Intervals
    free: Tensor  # (S, N, n): the states under a unit input of 0
    steps: Tensor  # (S, N + 1, p, N, n): their response to a step of each unit input, from each node on
    silence: Affine  # (S, F - 1, …): from the start to each node that a first hold can reach


def model_queries(objective: Objective, belief: Belief, signals: Signals, path: Path) -> tuple[Tensor, Tensor]:
    """Return the states ``(S N, n)`` and all that acts on them ``(S N, p + d)``, at the start of each interval."""
    inputs = objective.inputs.from_unit(path.inputs)
    if belief.load is not None:
        inputs = inputs + belief.load[:, None]
    return path.states[:, :-1].flatten(0, 1), torch.cat([inputs, signals.disturbances], 2).flatten(0, 1)


def linearised(
    predictor: Predictor,
    objective: Objective,
    nodes: Nodes,
    belief: Belief,
    signals: Signals,
    path: Path,
    resting: Tensor,
) -> LinearModel:
    """Linearise the model at the start of each interval of a path. ``resting`` is the unit input at rest."""
    (plants, count, _), n = path.inputs.shape, predictor.n
    states, inputs = model_queries(objective, belief, signals, path)
    step = predictor.matcher.at(states, inputs)
    secants = with_secants(
        predictor.matcher, objective, states, inputs, step.jacobian, objective.inputs.from_unit(resting)
    )
    step = step._replace(jacobian=secants)
    drift = None if belief.drift is None else predictor.drift(belief.drift).repeat_interleave(count, 0)
    maps = predictor.as_affine(step, states, drift).repeated_each(nodes.gaps * plants)

    flow, columns, noise = (part.unflatten(0, (plants, count)) for part in maps)
    gain, starts = columns[..., 1:] * predictor.input_range, path.states[:, :-1]
    explained = (flow[..., :n, :n] * starts[:, :, None]).sum(3) + (gain[:, :, :n] * path.inputs[:, :, None]).sum(3)
    intervals = Intervals(flow[..., :n, :n], gain[:, :, :n], starts + columns[:, :, :n, 0] - explained)
    # The first column is the free response. Each further one belongs to an input that has stepped at some node.
    stepped = states.new_ones(count, count + 1).tril()[:, None, :, None] * intervals.gain[:, :, :, None]
    start = pad(path.states[:, 0, :, None], (0, (count + 1) * predictor.p))
    reached = chained(intervals.flow, torch.cat([intervals.offset[..., None], stepped.flatten(3)], 3), start)
    silence = accumulated(Affine(*(part[:, : len(nodes.from_nodes) - 1] for part in (flow, gain, noise))))
    slopes = step.jacobian * pad(predictor.input_range, (n, 0), value=1.0)
    tangents = Tangents(path, *(part.unflatten(0, (plants, count)) for part in (step.mean, slopes)))
    return LinearModel(tangents, intervals, reached[:, 0], reached[:, 1:].unflatten(1, (count + 1, -1)), silence)


def chained(flows: Tensor, forcing: Tensor, start: Tensor) -> Tensor:
    """Return X columns ``(S, X, N, n)`` after each of N steps X → flow X + forcing, from ``(S, n, X)``."""
    reached = [start]
    for flow, force in zip(flows.transpose(0, 1).contiguous(), forcing.transpose(0, 1).contiguous(), strict=True):
        reached.append(torch.baddbmm(force, flow, reached[-1]))
    return torch.stack(reached[1:]).permute(1, 3, 0, 2).contiguous().nan_to_num_(0).clamp_(-LARGEST, LARGEST)


def accumulated(maps: Affine) -> Affine:
    """Return the map from the start to the end of each of some maps in a row, ``(S, F, …)``, by a parallel scan."""
    (plants, count), reach = maps.flow.shape[:2], 1
    maps = Affine(*(part.transpose(0, 1).flatten(0, 1) for part in maps))
    while reach < count:
        rows = reach * plants
        joined = Affine(*(part[:-rows] for part in maps)).then(Affine(*(part[rows:] for part in maps)))
        maps, reach = Affine(*(torch.cat([old[:rows], new]) for old, new in zip(maps, joined, strict=True))), 2 * reach
    return Affine(*(part.unflatten(0, (count, plants)).transpose(0, 1) for part in maps))
