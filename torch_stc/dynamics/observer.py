"""How a model's state relates to what the plant reports."""

from __future__ import annotations

from torch import Tensor

from .._core.module import Float64Module

# Of a model whose uncertainty is not known.
USUAL_TOLERANCE = 0.04


class Observer(Float64Module):
    """What ``Learner(task, observer=True)`` found out about the plant's sensors. It prints as a summary.

    The model's first states are the readings, without their noise. The others are hidden. They have units only
    if they are those of your equations. Last come the late inputs on their way, one for each step by which their
    dead time is longer than the shortest.

    Attributes:
        order: The number of states, the readings included, and the inputs on their way not.
        dead_times: The steps by which the plant takes each input late.
        dead_time: The shortest of those.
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
        later: tuple[int, ...] = (),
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
        # The steps by which each input's dead time is longer than the shortest.
        self.later = later or (0,) * len(tensors["input_variance"])
        self._register(**tensors)

    @property
    def order(self) -> int:
        return len(self.region) - sum(self.later)

    @property
    def dead_times(self) -> tuple[int, ...]:
        return tuple(self.dead_time + steps for steps in self.later)

    def extra_repr(self) -> str:
        noise = ", ".join(f"{entry:.3g}" for entry in self.noise.tolist())
        late = f"dead_times={self.dead_times}" if any(self.later) else f"dead_time={self.dead_time}"
        return f"order={self.order}, {late}, noise=[{noise}]"
