"""The model as it is linearised at the planned equilibrium. It is made once, and serves wherever it proves to hold."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.batches import mapped, on_host
from ...._core.tensors import identity
from ....estimation import Belief, Predictor
from ....estimation.maps import Affine
from ...objective import Objective
from .linear_model import LinearModel, Path, Signals, Tangents, chained, linearised, model_queries
from .nodes import Nodes
from .value import LQRGains


class RestingModel:
    """It keeps the slopes at rest. What they miss along a path, the GPs supply as a known push on the state.

    Args:
        predictor: The model.
        objective: The task.
        nodes: Of the horizon.
        lqr: Gives the equilibrium.
        drifts: The L drifts of the load that are planned for, or None without a filter.

    Attributes:
        responses: Of the state to a step of the unit input, at each node that a first hold can reach.
        growth: The factor by which an error grows in one step, or 1 if none does.
    """

    def __init__(
        self, predictor: Predictor, objective: Objective, nodes: Nodes, lqr: LQRGains, drifts: Tensor | None
    ) -> None:
        self._matcher, self._objective = predictor.matcher, objective
        self.state = objective.state(lqr.error)
        tables, count, n = 1 if drifts is None else len(drifts), len(nodes.gaps), predictor.n
        path = Path(self.state.expand(tables, count + 1, -1), lqr.input.expand(tables, count, -1))
        signals = Signals(path.states, self._matcher.typical_disturbance.expand(tables, count, -1))
        belief = predictor.certain(path.states[:, 0])._replace(drift=drifts)
        model = linearised(predictor, objective, nodes, belief, signals, path, lqr.input)
        self._silences, self.responses = model.silence, model.silence.change[0, :, :n]
        self._model = mapped(lambda part: part[:1].clone(), model._replace(silence=None))  # type: ignore[arg-type]

        flow = model.intervals.flow[0, :1].expand(count, -1, -1)
        self.growth = float(np.abs(np.linalg.eigvals(on_host(flow[0].nan_to_num(0)))).max(initial=1))
        unit = identity(flow).expand_as(flow)
        self._sums = Affine(flow, unit, 0 * unit).repeated_each(nodes.gaps).change
        # From the first state's distance to rest, and then a push at each step of each interval, to all states.
        forcing = pad(torch.block_diag(*self._sums).view(1, count, n, -1), (n, 0))
        self._effects = chained(model.intervals.flow[:1], forcing, pad(unit[:1], (0, count * n)))[0].flatten(1)

    def along(self, belief: Belief, signals: Signals, path: Path, drift_index: Tensor) -> LinearModel:
        """Return the model from a path's start. On that path it agrees with the GPs."""
        count = len(drift_index)
        tangents, intervals, free, steps, _ = mapped(lambda part: part.expand(count, *part.shape[1:]), self._model)
        reached = self._matcher.mean(*model_queries(self._objective, belief, signals, path)).view_as(free)
        pushes = self._objective.wrapped(reached - tangents(path))
        causes = torch.cat([path.states[:, 0] - self.state, pushes.flatten(1)], 1)
        return LinearModel(
            tangents._replace(path=path, reached=reached),
            intervals._replace(offset=intervals.offset + (self._sums * pushes[:, :, None]).sum(3)),
            free + (causes @ self._effects).view_as(free),
            steps,
            Affine(*(part[drift_index] for part in self._silences)),
        )

    def misses(self, belief: Belief, signals: Signals, tangents: Tangents, path: Path) -> Tensor:
        """Return about how far the GPs would move the states ``(S, N, n)`` of a path that was planned on tangents."""
        reached = self._matcher.mean(*model_queries(self._objective, belief, signals, path)).view_as(tangents.reached)
        pushes = self._objective.wrapped(reached - tangents(path))
        return (pushes.flatten(1) @ self._effects[len(self.state) :]).view_as(reached)
