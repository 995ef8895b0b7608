"""Which of the allowed holds a planner considers. Every list of holds has the longest first."""

from __future__ import annotations

from collections.abc import Sequence


def spaced_holds(shortest: int, longest: int, most: int) -> list[int]:
    """Return all holds in a range, or ``most`` of them in geometric steps."""
    if longest - shortest < most:
        return list(range(longest, shortest - 1, -1))
    holds = [shortest]
    for left in range(most - 1, 0, -1):
        holds.append(max(holds[-1] + 1, round(holds[-1] * (longest / holds[-1]) ** (1 / left))))
    return holds[::-1]


def thinned(holds: Sequence[int], most: int, *, keeping: int) -> list[int]:
    """Return those of ``holds`` that are nearest to ``most`` geometric steps, and the one nearest to ``keeping``."""
    wanted = [keeping, *spaced_holds(holds[-1], holds[0], most)]
    return sorted({min(holds, key=lambda hold: abs(hold - each)) for each in wanted}, reverse=True)
