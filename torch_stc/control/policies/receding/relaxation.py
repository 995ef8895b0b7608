"""The best plan if a message cost nothing, by a primal-dual interior point method.

A band has no curvature inside, and a price none at all. So no expansion along a guessed path says where the best plans
lie. This one does, and the search for holds begins from it.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.tensors import identity
from .horizon import Horizon
from .linear_model import Path
from .nodes import Nodes
from .segmentation import CHANGE_PRICE
from .terms import Quadratic, expanded, signals_at, total

# The barrier falls by this factor in each of so many rounds, from this share of the first gradient.
FALL, ROUNDS, FIRST_BARRIER = 0.4, 12, 0.3
# A step cannot see an edge that is far away. So a band's edges begin rounded over so many half-ranges. That falls by
# this factor in each round, but for so many last ones.
FIRST_SOFTNESS, SHARPENING, SHARP_ROUNDS = 0.3, 0.6, 2
# A step goes at most this share of the way to a bound. These shares of it are tried.
TO_THE_BOUND, FRACTIONS = 0.99, (0.0, 1.0, 0.5, 0.2, 0.04)


def relaxed(nodes: Nodes, horizon: Horizon, price: float) -> tuple[Path, Quadratic]:
    """Return its path, and what it costs to leave that, in the steps of the input at each node."""
    model, terms, nominal = horizon.model, horizon.other_terms, horizon.model.tangents.path
    plants, count, p = nominal.inputs.shape
    # From the inputs of the intervals to their steps.
    ones = pad(identity(nodes.lengths.repeat(p)), (0, 0, 0, p))
    to_steps = ones - ones.roll(p, 0)
    shared, changes = horizon.bounded, to_steps[p:-p]
    hessian = to_steps.T @ shared.hessian @ to_steps + 2 * CHANGE_PRICE * price * changes.T @ changes
    bounded = Quadratic(hessian[:, None], (shared.gradient @ to_steps)[:, None], shared.constant[:, None])
    slopes = [-term.steps.diff(dim=1).flatten(1, 2)[:, None] for term in terms]

    inputs, sides = 0.8 * nominal.inputs.reshape(plants, 1, -1), hessian.new_tensor([1.0, -1.0])[:, None, None, None]
    for round in range(ROUNDS):
        softness = FIRST_SOFTNESS * SHARPENING**round * (round < ROUNDS - SHARP_ROUNDS)
        terms = [term if term.softened is None else term._replace(cost=term.softened(softness)) for term in terms]
        cost = bounded.plus(expanded(terms, slopes, signals_at(terms, slopes, inputs))) if terms else bounded
        gradient, room = (cost.hessian * inputs[:, :, None]).sum(3) + cost.gradient, 1 + sides * inputs
        if not round:
            barrier = FIRST_BARRIER * gradient.abs().mean(2, keepdim=True).nan_to_num(0).clamp_min(1e-100)
            multipliers = barrier / room
        system = cost.hessian + torch.diag_embed((multipliers / room).sum(0))
        step = torch.linalg.solve_ex(system, ((sides * barrier / room).sum(0) - gradient)[..., None]).result[..., 0]
        step = step.nan_to_num(0, 0, 0)
        wanted = (barrier - multipliers * sides * step) / room
        multipliers = wanted.maximum((1 - TO_THE_BOUND) * multipliers)

        trials = inputs + step.new_tensor(FRACTIONS)[:, None] * step
        trials = trials.clamp(inputs - TO_THE_BOUND * room[0], inputs + TO_THE_BOUND * room[1])
        costs = bounded(trials) + total(terms, signals_at(terms, slopes, trials))
        merits = costs - (barrier * (1 - trials**2).log()).sum(2)
        inputs = trials.take_along_dim(merits.nan_to_num(torch.inf).argmin(1)[:, None, None], 1)
        barrier = FALL * barrier

    steps = (inputs[:, 0] @ to_steps.T).view(plants, count + 1, p)
    states = model.free + (model.steps * steps[..., None, None]).sum((1, 2))
    states = states.take_along_dim(nodes.places.minimum(horizon.end[:, None] - 1)[..., None], 1)
    path = Path(torch.cat([nominal.states[:, :1], states], 1), inputs.view_as(nominal.inputs))
    # Leaving a bound costs the multiplier for each half-range. So does this curvature, over the input's whole range.
    metric = cost.hessian[:, 0] + torch.diag_embed(multipliers.sum(0)[:, 0])
    return path, _around(steps.flatten(1), metric, torch.linalg.inv(to_steps[:-p]))


def _around(steps: Tensor, metric: Tensor, to_inputs: Tensor) -> Quadratic:
    """Return the quadratic that is least at some steps, with a Hessian in the inputs. The last step does nothing."""
    p = steps.shape[1] - len(to_inputs)
    hessian = pad(to_inputs.T @ metric @ to_inputs, (0, p, 0, p))
    return Quadratic(hessian, -(hessian * steps[:, None]).sum(2), torch.zeros_like(steps[:, 0]))
