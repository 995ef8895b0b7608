"""A user's equations of the plant, as a part of the prior mean."""

from __future__ import annotations

from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._core.coordinates import distinct_rows, spread_over, wrap
from .._core.module import Float64Module
from .._core.tensors import identity
from .._core.user_code import Function, UserCode

# A file keeps the equations' values at so many points of the data, and at as many between those, to know them again.
PROBES = 32
# The step of a central difference, as a share of the data's spread and of this share of the point's own size.
STEP, OWN_SIZE = 1e-5, 1e-2
EXPECTED = "map states (..., n) and inputs (..., p + d) to the next states (..., n)"

# For each fitted parameter of a module: its value, and the low and the high end of its range, ``(3, ...)``.
Estimates: TypeAlias = dict[str, Tensor]


class Equations(Float64Module):
    """The change f(x, u) − x that they predict.

    Their slopes are by differences. Autograd would be infinite where a tank is empty, and absent for a table.

    Args:
        code: f.
        states: n.
        angles: The indices of the states that wrap.
        region: A box ``(n + p + d, 2)`` in which f has been finite.
        spread: Of the points in it, ``(n + p + d,)``.
        probes: Where a file keeps their values.
        values: The changes there, if they are from a file.
        estimates: Of a module's parameters. They replace those that it came with.
    """

    region: Tensor
    spread: Tensor
    probes: Tensor

    def __init__(
        self,
        code: UserCode,
        states: int,
        angles: tuple[int, ...],
        region: Tensor,
        spread: Tensor,
        probes: Tensor,
        values: Tensor | None = None,
        estimates: Estimates | None = None,
    ) -> None:
        super().__init__()
        self.code, self.states, self.angles, self._saved = code, states, angles, values
        self._register(region=region, spread=spread, probes=probes)
        self.adopt(estimates or {})

    @torch.no_grad()
    def adopt(self, estimates: Estimates) -> None:
        """Give the module these parameters. Any other function is left for ``check_saved`` to refuse."""
        self.estimates, module = estimates, self.code.module
        for name, parameter in () if module is None else module.named_parameters():
            if name in estimates and estimates[name].shape[1:] == parameter.shape:
                parameter.copy_(estimates[name][0])

    @classmethod
    @torch.no_grad()
    def tried(
        cls,
        function: Function,
        points: Tensor,
        spread: Tensor,
        n: int,
        angles: tuple[int, ...],
        estimates: Estimates | None = None,
    ) -> Equations:
        """Return them for some points ``(N, n + p + d)``, or say what is wrong with them there."""
        code, state, input = UserCode("prior_mean", function).to(points.device), points[:, :n], points[:, n:]
        reached = code.tried(state, input, shape=state.shape, expected=EXPECTED)
        if code(state.clone(), input.clone()).dtype != torch.float64:
            raise ValueError("prior_mean returned float32, which is too coarse for its slopes; compute in float64")
        for point in points[~reached.isfinite().all(1)].tolist():
            shown = (", ".join(f"{entry:.4g}" for entry in part) for part in (point[:n], point[n:]))
            raise ValueError(
                "prior_mean is not finite at the state ({}) and the input ({}); clamp what it takes a root or a "
                "logarithm of, or narrow the bounds".format(*shown)
            )
        alone = code.tried(state[-1:], input[-1:], shape=(1, n), expected=EXPECTED)
        if not ((alone - reached[-1:]).abs() <= 1e-9 * (spread[:n] + alone.abs())).all():
            raise ValueError(f"prior_mean gives a point another value in another batch; it must {EXPECTED}")
        region = torch.stack(points.aminmax(dim=0), 1)
        # A signal that never varied in the data still has its part in the equations.
        probed = region + spread[:, None] * region.new_tensor([0, 1]) * (region.diff() == 0)
        probes = torch.cat([distinct_rows(points, PROBES), spread_over(probed, PROBES)])
        return cls(code, n, angles, region, spread, probes, estimates=estimates)

    def forward(self, points: Tensor) -> Tensor:
        """Return the change ``(..., n)`` at ``(..., n + p + d)``."""
        change = self._change(points)
        if change.isfinite().all():
            return change
        # A search looks far outside the data, where the equations need not be defined.
        return torch.where(change.isfinite(), change, self._change(points.clamp(*self.region.T)).nan_to_num(0, 0, 0))

    def linearised(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the change ``(Q, n)`` and its slopes ``(Q, n, n + p + d)``."""
        steps, axes = STEP * (self.spread + OWN_SIZE * points.abs()), identity(points)
        signs = torch.cat([0 * axes[:1], axes, -axes])
        changes = self(torch.addcmul(points[:, None], signs, steps[:, None]))
        rises = wrap(torch.sub(*changes[:, 1:].chunk(2, 1)), self.angles)
        return changes[:, 0], rises.mT / (2 * steps[:, None])

    def _change(self, points: Tensor) -> Tensor:
        state, input = points.reshape(-1, points.shape[-1]).tensor_split([self.states], 1)
        # The copies are for a function that works in place.
        change = self.code(state.clone(), input.clone()) - state
        return wrap(change, self.angles).reshape(*points.shape[:-1], self.states)

    @torch.no_grad()
    def check_saved(self) -> None:
        """Refuse other equations than those of the file. Call it on their device, since they may hold tensors."""
        if self._saved is not None:
            state, input = self.probes.tensor_split([self.states], 1)
            self.code.tried(state, input, shape=state.shape, expected=EXPECTED)
            # Each state counts in its own units.
            scale = (self.spread + OWN_SIZE * self.probes.abs().amax(0))[: self.states].cpu()
            self.code.check_same(self(self.probes).cpu() / scale, self._saved.cpu() / scale)

    @torch.no_grad()
    def pack(self) -> dict[str, Any]:
        return super().pack() | {"values": self(self.probes)}


def check_saved_equations(*modules: torch.nn.Module) -> None:
    for part in (part for module in modules for part in module.modules()):
        if isinstance(part, Equations):
            part.check_saved()
