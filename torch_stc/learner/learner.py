"""Algorithm 2: run an episode, refit the model, plan again."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from tqdm.auto import tqdm

from .._core import archive
from .._core.tensors import CPU, Array, Device, as_count, as_device, as_number
from ..dynamics import GPDynamics, Hyperparameters
from ..dynamics.kernel import spread_out
from ..dynamics.regression import check_prior_mean, standardise
from ..exceptions import NotLearnedError, RunWarning, deferred_warnings, warn
from ..planning import Controller, MultiscalePlanner, Planner
from ..planning.planner import complete
from ..plants.protocol import Plant, check_plant
from ..simulation.loop import AnyController, Limit, Loop, Policy, as_policy, safety
from ..task import Task, check_task
from ..trajectory import Trajectory
from ..transitions import Transitions, check_transitions
from . import saving
from .diagnosis import check_adequate, least_transitions
from .episodes import ESCAPED, escaped, summary, transmitted
from .exploration import EpsilonGreedy, Probing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond this many transitions the model takes a well-spread subset, so that a refit stays within seconds.
MODEL_POINTS = 3000


class Learner:
    """Learns a model and a self-triggered controller, from episodes on a plant or from logs.

    Args:
        task: What the controller is for.
        planner: By default a :class:`MultiscalePlanner`.
        seed: The same seed gives the same result. By default a fresh one.
        device: Where the model and the controller compute. By default the CPU.
        exploration: From 0 to 1. With the default planner it is the share of steps that probe, 0.25 by
            default. With :class:`GridPlanner` it is the paper's ε, 0.3 by default.
        buffered: Whether the plant stores the states between messages and sends them with the next one.
            Otherwise only holds of one step yield a transition.
        prior_mean: As for :class:`GPDynamics`.

    Attributes:
        history: One dict per episode, with ``episode``, ``steps``, ``messages``, ``state_cost``,
            ``late_error``, ``stopped`` and the number of ``transitions`` so far.
    """

    def __init__(
        self,
        task: Task,
        *,
        planner: Planner | None = None,
        seed: int | None = None,
        device: Device = None,
        exploration: float | None = None,
        buffered: bool = False,
        prior_mean: str = "linear",
    ) -> None:
        self.task = check_task(task)
        self.planner = MultiscalePlanner() if planner is None else planner
        complete(self.planner).check(task)
        self.device = as_device(device)
        self.history: list[dict[str, Any]] = []
        self._exploration = None if exploration is None else as_number(exploration, "exploration", most=1)
        self._buffered, self._prior_mean = bool(buffered), check_prior_mean(prior_mean)
        # On the CPU whatever the device, like the plant: a saved learner then resumes anywhere.
        self._generator = torch.Generator(CPU)
        if seed is None:
            self._generator.seed()
        else:
            self._generator.manual_seed(as_count(seed, "seed", least=0) % 2**64)
        n, p = len(task.state_bounds), len(task.input_bounds)
        self._transitions = Transitions(*(task.setpoint.new_zeros(0, size) for size in (n, p, n))).to(self.device)
        # The model, its controller, and how many transitions it saw. One value, so they change together.
        self._learned: tuple[GPDynamics, Controller, int] | None = None

    @property
    def transitions(self) -> Transitions:
        """Every transition so far."""
        return self._transitions

    @property
    def model(self) -> GPDynamics:
        """The model behind :attr:`controller`."""
        return self._result()[0]

    @property
    def controller(self) -> Controller:
        """The last controller that was planned in full."""
        return self._result()[1]

    def learn(
        self,
        plant: Plant,
        *,
        episodes: int = 10,
        steps: int = 100,
        progress: bool = True,
        safety_limits: Array | None = None,
        explore_around: AnyController | None = None,
        checkpoint: archive.FilePath | None = None,
    ) -> Learner:
        """Run more episodes, and plan again after each. Return this learner.

        An episode ends early when the state is no longer finite, or is a half-range outside its bounds and leaving.
        After an exception or Ctrl-C, every measured transition and the last good controller are still here.

        Args:
            plant: A simulator or a rig.
            episodes: How many.
            steps: The plant steps in each.
            progress: Whether to show a progress bar.
            safety_limits: (low, high) per state. Leaving them ends the episode. Use ±inf for no limit.
            explore_around: Your own ``state -> input`` or ``state -> (input, hold)``. It drives these
                episodes, with a dither, in place of the learned controller.
            checkpoint: A file to save to after each episode, and after an exception.
        """
        plant, episodes, steps = check_plant(plant), as_count(episodes, "episodes"), as_count(steps, "steps")
        limits = safety(safety_limits, self.task, self.task.initial_state)
        limits[ESCAPED] = partial(escaped, self.task)
        guide = None if explore_around is None else as_policy(explore_around, self.task, "explore_around")
        if checkpoint is not None:
            archive.check_writable(checkpoint)
        with tqdm(total=episodes, desc="learning", unit="episode", disable=not progress) as bar:
            for _ in range(episodes):
                try:
                    self._run_episode(plant, steps, limits, guide)
                    # Early models are poor, so only the last plan's warnings are worth the user's time.
                    with deferred_warnings() as warnings:
                        self._replan()
                finally:
                    if checkpoint is not None:
                        self.save(checkpoint)
                shown = ("messages", "state_cost", "transitions")
                bar.set_postfix({key: self.history[-1][key] for key in shown}, refresh=False)
                bar.update()
        if self._learned is None:
            warnings.append(_no_data(self.history[-1]))
        for warning in warnings:
            warn(warning)
        return self

    def fit(self, transitions: Transitions) -> Learner:
        """Add logged transitions, and plan from all the data. Return this learner.

        Raises:
            DataError: If the data cannot support a controller. It is kept, so that more can be added.
        """
        self.task.check_sizes(check_transitions(transitions).sizes, "the data")
        self._transitions += transitions
        check_adequate(self._model_data(len(self._transitions)), self.task)
        self._replan()
        return self

    def save(self, path: archive.FilePath) -> None:
        """Write the task, data, hyperparameters, controller, history and random state to one file."""
        archive.write(path, "learner", self.pack())

    @classmethod
    def load(cls, path: archive.FilePath, *, device: Device = None, planner: Planner | None = None) -> Learner:
        """Read a saved learner, ready to go on exactly where it stopped.

        Args:
            path: The file. Reading it runs no code from it.
            device: By default the CPU, wherever it was saved.
            planner: Replaces the saved one. A planner of your own is not saved, so pass it again.
        """
        return archive.read(path, ("learner",), lambda content: cls.unpack(content, device, planner))

    def pack(self) -> dict[str, Any]:
        content = {
            "task": self.task.pack(),
            "planner": saving.pack_planner(self.planner),
            "options": {
                "exploration": self._exploration,
                "buffered": self._buffered,
                "prior_mean": self._prior_mean,
            },
            "transitions": vars(self.transitions),
            "history": self.history,
            "random_state": self._generator.get_state(),
            "model": None,
            "controller": None,
        }
        if self._learned is not None:
            model, controller, count = self._learned
            content["model"] = {"hyperparameters": vars(model.hyperparameters), "transitions": count}
            # The controller of a user's own planner is code, which a file never holds. Loading plans it again.
            content["controller"] = (
                controller.pack_kind() if isinstance(controller, Controller) and controller.kind else None
            )
        return content

    @classmethod
    def unpack(cls, content: dict[str, Any], device: Device, planner: Planner | None) -> Learner:
        task, saved = Task.unpack(content["task"]), content["planner"]
        if planner is None and saved["kind"] == "custom":
            warn(RunWarning(f"the planner {saved['name']} was not saved, so the default one is used; pass planner="))
        elif planner is None:
            planner = saving.PLANNERS[saved["kind"]](**saved["fields"])
        learner = cls(task, planner=planner, device=device, **content["options"])
        learner._transitions += Transitions(**content["transitions"])
        learner.history = [dict(entry) for entry in content["history"]]
        learner._generator.set_state(content["random_state"])
        if content["model"] is not None:
            count = content["model"]["transitions"]
            model = learner._model(count, Hyperparameters(**content["model"]["hyperparameters"]))
            if content["controller"] is None:
                controller = learner.planner.plan(model, task)
            else:
                controller = Controller.unpack_kind(task, content["controller"]).to(learner.device)
            learner._learned = model, controller, count
        return learner

    def plot(self) -> Figure:
        """Draw the learning curve."""
        from ..plotting.results import plot_history

        return plot_history(self.history)

    def _result(self) -> tuple[GPDynamics, Controller, int]:
        if self._learned is None:
            raise NotLearnedError("this learner has no model or controller yet; call learn or fit first")
        return self._learned

    def _run_episode(self, plant: Plant, steps: int, limits: dict[str, Limit], guide: Policy | None) -> None:
        # Episodes of a single step all start alike, and show nothing of how the state matters.
        seen = 0 if self._learned is None else len(self.model.transitions.states.unique(dim=0))
        informed = seen >= least_transitions(self.task)
        policy = guide or (as_policy(self.controller, self.task) if informed else None)
        strategy = EpsilonGreedy if complete(self.planner).explores_greedily and not guide else Probing
        model = self.model if informed else None
        explore = strategy(self.task, policy, model, self._exploration, len(self.history), self._generator)
        seed = int(torch.randint(2**31, (), generator=self._generator, device=CPU))
        loop = Loop(plant, self.task, limits)
        try:
            loop.run(explore, steps, self.task.initial_state, seed)
        except BaseException as error:
            loop.stopped = f"it was interrupted by {type(error).__name__}"
            raise
        finally:
            if loop.states:
                self._record(loop.trajectory())

    def _record(self, run: Trajectory) -> None:
        self._transitions += transmitted(run, self.task, buffered=self._buffered)
        entry = {"episode": len(self.history) + 1, **summary(run)}
        self.history.append(entry | {"transitions": len(self._transitions)})

    def _replan(self) -> None:
        if count := len(self._transitions):
            warm_start = None if self._learned is None else self.model.hyperparameters
            model = GPDynamics.fit(self._model_data(count), warm_start=warm_start, **self._model_options())
            self._learned = model, self.planner.plan(model, self.task), count

    def _model(self, count: int, hyperparameters: Hyperparameters) -> GPDynamics:
        return GPDynamics(self._model_data(count), hyperparameters, **self._model_options())

    def _model_options(self) -> dict[str, Any]:
        angles = {index: float(self.task.setpoint[index]) for index in self.task.angles}
        return {"prior_mean": self._prior_mean, "angles": angles}

    def _model_data(self, count: int) -> Transitions:
        states, inputs, next_states = (table[:count] for table in vars(self._transitions).values())
        points = torch.cat([self.task.error(states), inputs], 1)
        rows = spread_out(points / standardise(points)[1], MODEL_POINTS)
        return Transitions(states[rows], inputs[rows], next_states[rows])


def _no_data(last: dict[str, Any]) -> Warning:
    return RunWarning(
        f"no episode gave a usable transition, so there is no controller. The last had {last['steps']} steps and "
        f"ended because {last['stopped'] or 'it was complete'}; check the plant and the bounds"
    )
