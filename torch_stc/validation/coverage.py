"""How often the readings of some runs lay within the interval that the model predicted at the message before."""

from __future__ import annotations

import torch
from scipy.special import ndtri
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._core.coordinates import Box, wrap, wrap_around
from ..dynamics import GPDynamics
from ..estimation import Predictor
from ..estimation.filter import Filter
from ..task import Task
from ..trajectory import Trajectory

INTERVAL = 0.95


@torch.no_grad()
def coverage(model: GPDynamics | Predictor, runs: list[Trajectory], task: Task) -> Tensor | None:
    """Return the share ``(n,)`` of each reading, over the holds that began inside the bounds, if there are any."""
    if isinstance(model, GPDynamics) and model.observer is not None:
        input_range = Box(task.input_bounds).half_range.to(model.device)
        model = Predictor(model.reduced(task.sizes[2]), model.observer, input_range, wake=task.wake)
    if isinstance(model, Predictor) and model.observer is not None:
        inside = _by_the_filter(model, runs, task)
    else:
        inside = _from_each_message(model, runs, task)
    return inside.double().mean(0) if len(inside) else None


def _began_inside(run: Trajectory, task: Task) -> Tensor:
    """Return which holds count. A plant that has fallen sends at every step, from where no model was asked for."""
    box = Box(task.state_bounds)
    return (
        box.to_unit(wrap_around(run.states[run.message_steps], box.centre, task.angles)).abs().amax(1) <= 1
    ) & ~run.faults


def _from_each_message(model: GPDynamics | Predictor, runs: list[Trajectory], task: Task) -> Tensor:
    """Predict every completed hold from the state at which its input acts. Return which ended inside, ``(N, n)``."""
    holds: dict[int, list[tuple[Tensor, Tensor, Tensor]]] = {}
    for run in runs:
        inputs, counted = _model_inputs(run, task), _began_inside(run, task)
        for start, hold in zip(
            (run.message_steps + task.delay)[counted].tolist(), (run.holds - run.cut)[counted].tolist(), strict=True
        ):
            if start + hold <= len(inputs):
                holds.setdefault(hold, []).append(
                    (run.states[start], inputs[start : start + hold], run.states[start + hold])
                )
    inside = [torch.zeros_like(runs[0].states[:0], dtype=torch.bool)]
    for alike in holds.values():
        states, inputs, reached = map(torch.stack, zip(*alike, strict=True))
        known = (states + reached).isfinite().all(1)
        mean, variance = _after_a_hold(model, states.nan_to_num(0), inputs)
        inside.append((wrap(reached - mean, task.angles).abs() <= ndtri((1 + INTERVAL) / 2) * variance.sqrt())[known])
    return torch.cat(inside)


def _after_a_hold(model: GPDynamics | Predictor, states: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the predicted means and variances ``(Q, n)`` after the inputs ``(Q, hold, p + d)``, on the CPU."""
    if isinstance(model, GPDynamics):
        belief = model.predict(states, inputs[:, 0])
        for input in inputs.unbind(1)[1:]:
            belief = model.propagate(belief, input)
        return belief.mean.cpu(), belief.variance.cpu()
    device = model.matcher.device
    means, covariances, _ = model.rollout(model.certain(states.to(device)), inputs.to(device).unbind(1))
    return means[:, -1].cpu(), covariances[:, -1].diagonal(dim1=1, dim2=2).cpu()


def _by_the_filter(predictor: Predictor, runs: list[Trajectory], task: Task) -> Tensor:
    """Follow all runs on the readings of their messages. Return which of those came inside, ``(N, m)``."""
    filter, (m, p, _), device = Filter(predictor, task.angles), task.sizes, predictor.matcher.device
    observer, tables = filter.observer, []
    for run in runs:
        heard, inputs, judged = run.message_steps[~run.lost], _model_inputs(run, task), torch.zeros_like(run.states)
        inputs[:, :p] = torch.cat([observer.earlier_input.cpu().expand(observer.dead_time, -1), run.inputs])[
            : len(inputs)
        ]
        readings = (
            run.states
            if observer.buffered
            else torch.full_like(run.states, torch.nan).index_put((heard,), run.states[heard])
        )
        judged[heard[1:]] = _began_inside(run, task)[~run.lost][:-1, None].double()
        tables.append(torch.cat([readings[1:], judged[1:], inputs], 1))

    modes = filter.read(filter.start(len(runs)), torch.stack([run.states[0] for run in runs]).to(device))[0]
    inside = [torch.zeros_like(modes.spikes[:0], dtype=torch.bool)]
    for row in pad_sequence(tables, padding_value=torch.nan).to(device):
        reading, judged, input = row.tensor_split([m, 2 * m], 1)
        modes = filter.advance(modes, input.nan_to_num(0))
        # The prediction is a mixture, so the reading is placed by its cumulative probability.
        misses = wrap(reading[:, None] - modes.means[..., :m], task.angles) / filter.expected(modes)[1]
        below = (modes.weights[..., None] * torch.special.ndtr(misses)).sum(1)
        inside.append(((2 * below - 1).abs() <= INTERVAL)[((judged > 0) & reading.isfinite()).all(1)])
        modes = filter.read(modes, reading)[0]
    return torch.cat(inside).cpu()


def _model_inputs(run: Trajectory, task: Task) -> Tensor:
    return torch.cat([run.inputs, run.disturbances[:, : task.sizes[2]]], 1)
