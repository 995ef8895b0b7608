"""Fitted value iteration, as both planners run it."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..control.rbf import RBF, LeastSquares


def iterate(
    rbf: RBF, fit: LeastSquares, ends: tuple[Tensor, Tensor], backup: Callable[[Tensor], Tensor], sweeps: int
) -> Tensor:
    """Refit ``rbf`` to its own Bellman targets, again and again.

    Where an option ends does not depend on the value. So the basis functions' expectations there are computed once,
    and a sweep is a matrix product.

    Args:
        rbf: The function to improve, in place.
        fit: Its least-squares fit at the S sample states.
        ends: Where each of A options leads from each state: means ``(A, S, n)`` and covariances.
        backup: From the function's expectations ``(A, S, outputs)`` to new targets ``(S, outputs)``.
        sweeps: How often.

    Returns:
        The expectations under the final weights.
    """
    mean, covariance = ends
    features = rbf.expected_features(mean.flatten(0, 1), covariance.flatten(0, 1)).unflatten(0, mean.shape[:2])
    for _ in range(sweeps):
        rbf.weights = fit(backup(features @ rbf.weights))
    return features @ rbf.weights
