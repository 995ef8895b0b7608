"""Many small convex quadratic programs within bounds, by the primal-dual active set method."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.tensors import identity

MOST_ROUNDS = 8
# The share of the largest curvature that every direction gets.
RIDGE = 1e-12
# Solved programs are carried along until there are so many. Dropping fewer takes longer than it saves.
MOST_SOLVED = 50


class Contest(NamedTuple):
    """Of C programs for each of S plants, only those matter that come near the least."""

    handicaps: Tensor  # (S, C): what adds to each program's value
    margin: float  # how near

    def could_win(self, floors: Tensor, ceilings: Tensor) -> Tensor:
        """Return which programs matter, from two bounds on each one's least value. All are ``(S C,)``."""
        floors, ceilings = (bound.view_as(self.handicaps) + self.handicaps for bound in (floors, ceilings))
        return (floors <= ceilings.nan_to_num(torch.inf).amin(1, keepdim=True) + self.margin).flatten()


def minimise(hessian: Tensor, gradient: Tensor, low: Tensor, high: Tensor, *, contest: Contest | None = None) -> Tensor:
    """Return the x ``(..., k)`` within bounds at which xᵀ hessian x / 2 + gradientᵀx is least.

    Each round solves for the free entries, fixes those that pass a bound, and frees those that pull away from theirs.
    Should that not settle, the result is still within the bounds. So is that of a program that has lost the contest.
    """
    ridge = RIDGE * hessian.diagonal(dim1=-2, dim2=-1).amax(-1) + 1e-200
    hessian = (hessian + ridge[..., None, None] * identity(hessian)).flatten(0, -3)
    slopes, least, most = (part.flatten(0, -2) for part in (gradient, low, high))
    x = _rounds(MOST_ROUNDS, hessian, slopes, least, most, least == most, least, contest=contest)
    return x.view_as(gradient).nan_to_num(0).clamp(low, high)


def _rounds(
    count: int,
    hessian: Tensor,
    gradient: Tensor,
    low: Tensor,
    high: Tensor,
    fixed: Tensor,
    at: Tensor,
    *,
    contest: Contest | None = None,
) -> Tensor:
    """Go on from a guess at the entries ``(B, k)`` that are ``fixed``, and the bounds that they are ``at``."""
    curvatures, unit, pinned = hessian.diagonal(dim1=1, dim2=2), identity(hessian), low == high
    for left in reversed(range(count)):
        system = torch.where(fixed[..., None], unit, hessian)
        x = torch.linalg.solve_ex(system, torch.where(fixed, at, -gradient)).result
        slope = (hessian * x[:, None]).sum(2) + gradient
        wanted = x - slope / curvatures * fixed
        at = wanted.clamp(low, high)
        going = (at - x).abs().amax(1) > 1e-9
        if contest is not None:
            # The first round ignores the bounds, so no point within them is better.
            inside = ((hessian * at[:, None]).sum(2) / 2 + gradient) * at
            going = going & contest.could_win(((slope + gradient) * x).sum(1) / 2, inside.sum(1))
        if not left or not len(unsolved := going.nonzero()[:, 0]):
            break
        fixed = (at != wanted) | pinned
        if contest is not None or len(x) - len(unsolved) > MOST_SOLVED:
            rest = (part[unsolved] for part in (hessian, gradient, low, high, fixed, at))
            return x.index_copy(0, unsolved, _rounds(left, *rest))
    return x
