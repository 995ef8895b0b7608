"""How a controller does from many starts, and how far its model can be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from pandas import DataFrame
from scipy.special import betaincinv
from torch import Tensor
from tqdm.auto import tqdm

from .._core.names import headings, signal_frame
from .._core.tensors import CPU, Array, as_count, as_number, as_tensor
from ..control import Controller
from ..dynamics import GPDynamics
from ..estimation import Predictor
from ..planning.planner import check_match
from ..plants.batch import Separate
from ..plants.copies import copier
from ..plants.environments import CannotStartError
from ..plants.protocol import Plant, check_plant
from ..plotting.results import plot_region
from ..schedule import Schedule
from ..simulation.loop import Loop, Trigger, safety
from ..simulation.policies import AnyController, as_policy, check_controller, gap_tolerance
from ..task import BREACH_TOLERANCE, Task, check_task
from ..trajectory import Trajectory
from .coverage import INTERVAL, coverage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RUNS_AT_ONCE = 200


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What ``evaluate`` returns. It prints as a table. K is the number of runs.

    Attributes:
        runs: The K trajectories.
        starts: ``(K, n)``.
        messages: ``(K,)``.
        state_cost: ``(K,)``. A run that ended early is charged only for the steps that it had.
        late_error: ``(K,)``.
        settled: ``(K,)``: whether the run did not fail, kept its limits, and either had a late error within the
            tolerance or ended at the plant's goal.
        coverage: ``(n,)``: of the holds that began inside ``state_bounds``, the share after which each state lay in
            the model's 95% interval. With an observer, that is the filter's for the next reading. None without a
            model.
        tolerance: As given.
        confidence: As given.
    """

    runs: list[Trajectory]
    starts: Tensor
    messages: Tensor
    state_cost: Tensor
    late_error: Tensor
    settled: Tensor
    coverage: Tensor | None
    tolerance: float
    confidence: float

    @property
    def total(self) -> Tensor:
        """Each run's ``Trajectory.total``, ``(K,)``. One that ended early is charged only for the steps that it had."""
        return self.late_error.new_tensor([run.total() for run in self.runs])

    @property
    def breach(self) -> Tensor:
        """How far each run passed ``state_limits``, in half-ranges, ``(K,)``."""
        return self.late_error.new_tensor([run.breach() for run in self.runs])

    @property
    def settled_share(self) -> float:
        """The share of runs that settled."""
        return float(self.settled.double().mean())

    @property
    def settled_lower_bound(self) -> float:
        """The exact one-sided (Clopper–Pearson) lower bound on the chance that a random start settles."""
        good, count = int(self.settled.sum()), len(self.settled)
        return float(betaincinv(good, count - good + 1, 1 - self.confidence)) if good else 0.0

    @property
    def failing_starts(self) -> Tensor:
        """The starts of the runs that did not settle, ``(F, n)``."""
        return self.starts[~self.settled]

    def plot(self, *, states: Sequence[int] | None = None, state_names: Sequence[str] | None = None) -> Figure:
        """Draw the starts over two ``states``, by default the first two, and mark those that failed."""
        results = (part.numpy() for part in (self.starts, self.settled, self.breach > BREACH_TOLERANCE, self.messages))
        return plot_region(*results, task=self.runs[0].task, states=states, state_names=state_names)

    def to_pandas(self) -> DataFrame:
        """Return a table with a row for each run: its start, under the states' names, and then its measures."""
        names = headings(getattr(self.runs[0].task, "state_names", None), self.starts.shape[1], "state")
        measures = "messages", "state_cost", "late_error", "breach", "settled", "total"
        return signal_frame("run", names, self.starts, **{name: getattr(self, name) for name in measures})

    def __repr__(self) -> str:
        lines = [f"{'':12}{'median':>10}{'mean':>10}{'worst':>10}"]
        for name in ("messages", "state_cost", "late_error"):
            values = getattr(self, name).numpy()
            cells = (f"{summary(values):10.4g}" for summary in (np.median, np.mean, np.max))
            lines.append(f"{name.replace('_', ' '):12}" + "".join(cells))
        # Rounded down, since it is a lower bound.
        bound = math.floor(1000 * self.settled_lower_bound) / 10
        lines.append(
            f"settled     {int(self.settled.sum())} of {len(self.runs)} within {self.tolerance:g}: at least "
            f"{bound:.1f}% at {100 * self.confidence:g}% confidence"
        )
        if (task := self.runs[0].task) and (extent := task.describe_extent(task.extent(self.tolerance))):
            lines.append(f"tolerance   up to {extent}")
        if early := sum(run.failed for run in self.runs):
            lines.append(f"ended early {early}, counted as not settled")
        if goals := sum(run.succeeded for run in self.runs):
            lines.append(f"goal        reached in {goals}, which ended them")
        if faults := sum(bool(run.faults.any()) for run in self.runs):
            lines.append(f"sensor      fault reported in {faults}")
        if degraded := sum(bool(run.degraded.any()) for run in self.runs):
            lines.append(f"fallback    degraded in {degraded}, which cost far more than planned")
        if task and task.state_limits is not None:
            count, worst = int((self.breach > BREACH_TOLERANCE).sum()), float(self.breach.max())
            lines.append(f"limits      passed in {count}, counted as not settled; worst {worst:.1%} of a half-range")
        if self.coverage is not None:
            shares = ", ".join(f"{share:.0%}" for share in self.coverage.tolist())
            lines.append(f"coverage    {shares} of each state in the model's {INTERVAL:.0%} interval")
        if failing := self.failing_starts.tolist():
            shown = ", ".join("(" + ", ".join(f"{entry:.3g}" for entry in start) + ")" for start in failing[:3])
            lines.append(f"failing     {shown}" + f" and {len(failing) - 3} more" * (len(failing) > 3))
        return "\n".join(lines)


def evaluate(
    plant: Plant,
    controller: AnyController,
    task: Task,
    *,
    runs: int = 100,
    steps: int = 100,
    region: Array | None = None,
    tolerance: float = 0.05,
    confidence: float = 0.95,
    model: GPDynamics | None = None,
    safety_limits: Array | None = None,
    setpoint: Array | None = None,
    band: Array | None = None,
    input_price: Array | None = None,
    trigger: Trigger | None = None,
    simulated: bool | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Evaluation:
    """Run a controller from starts drawn uniformly and independently from a region.

    Args:
        plant: It must accept a start in ``reset``. A Gymnasium environment that cannot runs from its own starts.
        controller: As for ``simulate``.
        task: Gives the cost, the setpoint, the inputs that are allowed, the limits and the link.
        runs: The number of starts.
        steps: The plant steps in each run.
        region: (low, high) per state. Equal ends fix a state. By default the task's ``state_bounds``,
            within its ``state_limits``.
        tolerance: The largest ``Trajectory.late_error`` that counts as settled.
        confidence: Of the lower bound on the chance of settling.
        model: Whose predictions to check. By default, the one inside a planned controller.
        safety_limits: As for ``simulate``. A run that leaves them has not settled.
        setpoint: As for ``simulate``. Every run has the same.
        band: Likewise.
        input_price: Likewise.
        trigger: As for ``simulate``. It must keep no state, unless ``simulated=False``.
        simulated: Whether the plant may be copied, so that all runs go side by side and are decided at once. By
            default only the example plants and those of ``from_numpy``, ``from_torch``, ``from_ode``,
            ``from_control`` and ``from_model`` are, unless your function answers the same question in two ways.
        seed: For the starts and the plant.
        progress: Whether to show a progress bar.
    """
    plant, task, steps = check_plant(plant), check_task(task), as_count(steps, "steps")
    tolerance, confidence = as_number(tolerance, "tolerance"), as_confidence(confidence)
    if model is not None:
        check_match(model, task)
    controller, (low, high) = check_controller(controller), _region(region, task)
    random = np.random.default_rng(as_count(seed, "seed", least=0))
    starts = [
        (torch.as_tensor(random.uniform(low, high), device=CPU), int(random.integers(2**31)))
        for _ in range(as_count(runs, "runs"))
    ]
    limits = [safety(safety_limits, task, start) for start, _ in starts][0]

    schedule, gaps = Schedule.checked(task, setpoint, band, input_price), gap_tolerance(controller)
    # A ``Live`` has the memory of one run, and so may a function.
    copied = copier(plant, simulated, starts[0][0], task) if isinstance(controller, Controller) else None
    size = 1 if copied is None else RUNS_AT_ONCE

    def run_from(starts: Sequence[tuple[Tensor | None, int]]) -> Iterator[Trajectory]:
        for first in range(0, len(starts), size):
            states, seeds = zip(*starts[first : first + size], strict=True)
            plants = Separate([plant if copied is None else copied() for _ in seeds], states, seeds, task.sizes[0])
            loop = Loop(plants, task, seeds, limits, most_missing=gaps, schedule=schedule, trigger=trigger)
            loop.run(as_policy(controller, task, len(seeds), scheduled=schedule.is_given), steps, bar.update)
            yield from map(loop.trajectory, range(len(seeds)))

    with tqdm(total=len(starts), desc="evaluating", unit="run", disable=not progress) as bar:
        try:
            done = list(run_from(starts))
        except CannotStartError as error:
            if region is not None:
                raise CannotStartError("region") from error
            bar.reset()
            done = list(run_from([(None, seed) for _, seed in starts]))
    late_error = task.setpoint.new_tensor([run.late_error() for run in done])
    sound = torch.tensor([not run.failed and run.breach() <= BREACH_TOLERANCE for run in done], device=CPU)
    predictor = _predictor(model, controller)
    return Evaluation(
        runs=done,
        starts=torch.stack([run.states[0] for run in done]),
        messages=torch.tensor([run.messages for run in done], device=CPU),
        state_cost=task.setpoint.new_tensor([run.state_cost() for run in done]),
        late_error=late_error,
        settled=((late_error <= tolerance) | sound.new_tensor([run.succeeded for run in done])) & sound,
        coverage=None if predictor is None else coverage(predictor, done, task),
        tolerance=tolerance,
        confidence=confidence,
    )


def as_confidence(value: float) -> float:
    if (confidence := as_number(value, "confidence", positive=True)) >= 1:
        raise ValueError(f"confidence must be below 1, such as 0.95, found {confidence:g}")
    return confidence


def _region(region: Array | None, task: Task) -> np.ndarray:
    if region is None and task.state_limits is not None:
        region = task.state_bounds.clamp(task.state_limits[:, :1], task.state_limits[:, 1:])
    bounds = task.state_bounds if region is None else as_tensor(region, "region", device=CPU).detach()
    if bounds.shape != task.state_bounds.shape or (bounds[:, 0] > bounds[:, 1]).any():
        raise ValueError(
            f"region must be {len(task.state_bounds)} (low, high) pairs with low at most high, found {region!r}"
        )
    return bounds.numpy().T


def _predictor(model: GPDynamics | None, controller: AnyController) -> GPDynamics | Predictor | None:
    """Return the model whose predictions to check."""
    if model is None and isinstance(controller, Controller) and controller.predicts:
        return controller.predictor(averaged=controller.observer is None)
    return model
