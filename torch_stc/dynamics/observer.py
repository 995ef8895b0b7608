"""How a model's state relates to what the plant reports."""

from __future__ import annotations

from torch import Tensor

from .._core.module import Float64Module

# Of a model whose uncertainty is not known.
USUAL_TOLERANCE = 0.04


class Observer(Float64Module):
    """What ``Learner(task, observer=True)`` found out about the plant's sensors. It prints as a summary.

    The model's first states are the readings, without their noise. The others are hidden. They have units only
    if they are those of your equations.

    Attributes:
        order: The number of states, the readings included.
        dead_time: The steps by which the plant takes its input late.
        noise: The standard deviation of each reading, ``(n,)``.
    """

    noise: Tensor
    input_variance: Tensor  # (p,): the variance of white noise on the input
    reach: Tensor  # (n, 2): the least and the most that each sensor can report
    region: Tensor  # (order, 2): bounds of the state
    earlier_input: Tensor  # (p,): what is on its way through the dead time when a run starts
    start: Tensor  # (order,): the mean state at which runs started
    start_covariance: Tensor  # (order, order)
    typical: Tensor  # (order,): the mean of all states in the data
    typical_covariance: Tensor  # (order, order)

    def __init__(
        self,
        dead_time: int,
        buffered: bool,
        tails: float = 1.0,
        drift: float = 0.0,
        tolerance: float = USUAL_TOLERANCE,
        **tensors: Tensor,
    ) -> None:
        super().__init__()
        self.dead_time, self.buffered = dead_time, buffered
        # The variance of all errors in the data, over that of the ordinary ones, which the noise describes.
        self.tails = tails
        # How far a load wandered in one step of the data, in half-ranges of the input. 0 if they showed none.
        self.drift = drift
        # The deviation of the logs of the model's gain and speed from those of the plant that it was made of.
        self.tolerance = tolerance
        self._register(**tensors)

    @property
    def order(self) -> int:
        return len(self.region)

    def extra_repr(self) -> str:
        noise = ", ".join(f"{entry:.3g}" for entry in self.noise.tolist())
        return f"order={self.order}, dead_time={self.dead_time}, noise=[{noise}]"
