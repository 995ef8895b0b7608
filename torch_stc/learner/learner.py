"""Algorithm 2: run an episode, refit the model, plan again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from tqdm.auto import tqdm

from .._core import archive
from .._core.tensors import CPU, Array, Device, as_count, as_device, as_number
from ..dynamics import GPDynamics, Observer
from ..dynamics.regression import check_prior_mean
from ..estimation.forecast import forecast
from ..exceptions import DataError, NotLearnedError, RunWarning, deferred_warnings, warn
from ..gaussian import Gaussian
from ..planning import Controller, MultiscalePlanner, Planner
from ..planning.planner import complete
from ..plants.protocol import Plant, check_plant
from ..simulation.loop import Limit, Loop, safety
from ..simulation.policies import AnyController, as_policy, check_controller
from ..task import Task, check_task
from ..trajectory import Trajectory
from ..transitions import Transitions, check_transitions
from . import saving
from .adequacy import check_adequate, least_transitions
from .diagnosis import diagnose
from .episodes import ESCAPED, escaped, failed, summary, transmitted
from .exploration import Blind, EpsilonGreedy, Exploration, Probing, Setting
from .logbook import Logbook
from .modelling import Modeller, Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Stage(NamedTuple):
    """A model and its controller. They are one value, so they change together."""

    model: GPDynamics
    controller: Controller
    transitions: int  # how many there were


class Learner:
    """Learns a model and a self-triggered controller, from episodes on a plant or from logs.

    Args:
        task: What the controller is for.
        planner: By default a :class:`MultiscalePlanner`.
        seed: The same seed gives the same result. By default a fresh one.
        device: Where the model and the controller compute. By default the CPU.
        exploration: From 0 to 1. With the default planner it is the share of steps that probe, 0.25 by
            default and 0.5 with an observer. With :class:`GridPlanner` it is the paper's ε, 0.3 by default.
        buffered: Whether the plant stores the states between messages and sends them with the next one.
            Otherwise only holds of one step yield a transition.
        prior_mean: As for :class:`GPDynamics`.
        observer: Whether what the plant reports is a noisy, partial or late reading, and not its state. The task
            then describes the readings. Learning takes a reading at every step, and ``buffered`` says whether the
            finished controller will get them all.

    Attributes:
        history: One dict per episode, with ``episode``, ``steps``, ``messages``, ``state_cost``,
            ``late_error``, ``stopped`` and the number of ``transitions`` so far. With ``state_limits`` it has
            ``breach``, and after a time limit ``truncated``.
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
        observer: bool = False,
    ) -> None:
        self.task = check_task(task)
        self.planner = MultiscalePlanner() if planner is None else planner
        complete(self.planner).check(task, observer=bool(observer))
        self.device = as_device(device)
        self.history: list[dict[str, Any]] = []
        self._exploration = None if exploration is None else as_number(exploration, "exploration", most=1)
        self._modeller = Modeller(bool(observer), bool(buffered), check_prior_mean(prior_mean))
        # On the CPU whatever the device, like the plant: a saved learner then resumes anywhere.
        self._generator = torch.Generator(CPU)
        if seed is None:
            self._generator.seed()
        else:
            self._generator.manual_seed(as_count(seed, "seed", least=0) % 2**64)
        n, p = len(task.state_bounds), len(task.input_bounds)
        nothing = Transitions(*(task.setpoint.new_zeros(0, size) for size in (n, p, n)))
        self._logbook, self._endings = Logbook(nothing.to(self.device), [], {}), task.setpoint.new_zeros(0, n + p)
        # Episodes explore with quick drafts, each built on the last. A full plan never feeds back into them, so it
        # makes no difference when, or how often, one is asked for.
        self._draft: Stage | None = None
        self._finished: Stage | None = None

    @property
    def transitions(self) -> Transitions:
        """Every transition so far."""
        return self._logbook.transitions

    @property
    def model(self) -> GPDynamics:
        """The model behind :attr:`controller`."""
        return self._result().model

    @property
    def controller(self) -> Controller:
        """The controller for the data of the last ``learn`` or ``fit``, or of the episodes before an interruption."""
        return self._result().controller

    @property
    def observer(self) -> Observer | None:
        """The order, dead time and noise that were found. None without ``observer=True``."""
        return self.model.observer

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
        """Run more episodes, each on all the data before it, and then plan. Return this learner.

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
            checkpoint: A file to save to after each episode, and after an exception. If it holds other data, a
                copy is kept beside it.
        """
        plant, episodes, steps = check_plant(plant), as_count(episodes, "episodes"), as_count(steps, "steps")
        limits = safety(safety_limits, self.task, self.task.initial_state)
        limits[ESCAPED] = partial(escaped, self.task)
        guide = None if explore_around is None else check_controller(explore_around, "explore_around")
        if checkpoint is not None:
            saving.protect(checkpoint, self.transitions)
        with (
            tqdm(total=episodes, desc="learning", unit="episode", disable=not progress) as bar,
            deferred_warnings() as warnings,
        ):
            for left in reversed(range(episodes)):
                try:
                    self._run_episode(plant, steps, limits, guide)
                    # Early models are poor, so only the last plan's warnings are worth the user's time.
                    if checkpoint is not None and left:
                        with deferred_warnings():
                            self._finish(self._sample())
                    elif not left:
                        self._conclude(self._sample())
                finally:
                    # As it stands: planning could fail too, and must not come between the data and the disk.
                    if checkpoint is not None:
                        archive.write(checkpoint, "learner", self.pack())
                shown = ("messages", "state_cost", "transitions")
                bar.set_postfix({key: self.history[-1][key] for key in shown}, refresh=False)
                bar.update()
        if self._finished is None:
            warnings.append(_no_data(self.history[-1]))
        for warning in {str(warning): warning for warning in warnings}.values():
            warn(warning)
        return self

    def fit(self, transitions: Transitions) -> Learner:
        """Add logged transitions, and plan from all the data. Return this learner.

        Raises:
            DataError: If the data cannot support a controller. It is kept, so that more can be added.
        """
        self.task.check_sizes(check_transitions(transitions).sizes, "the data")
        self._logbook = self._logbook.extended(transitions)
        sample = self._sample()
        check_adequate(sample.spread, self.task)
        self._conclude(sample)
        if self._finished is None or self._finished.transitions < len(self._logbook):
            raise DataError(
                "an observer learns from consecutive steps, in which each next state is the state of the row after "
                "it, and these transitions have too few; keep a log's rows in order"
            )
        return self

    def forecast(self, readings: Array, inputs: Array) -> Gaussian:
        """Predict the readings that come next, with their noise.

        Args:
            readings: The k known ones, oldest first, ``(k, n)``. NaN is a missing reading.
            inputs: ``(k − 1 + s, p)``. Input t follows reading t.

        Returns:
            Mean ``(s, n)`` and covariance ``(s, n, n)``.
        """
        return forecast(self.model, self.task, readings, inputs)

    def save(self, path: archive.FilePath) -> None:
        """Write the task, data, model, controller, history and random state to one file."""
        if self._draft is not None:
            self._result()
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

    def plot(self) -> Figure:
        """Draw the learning curve."""
        from ..plotting.results import plot_history

        return plot_history(self.history)

    def plot_forecast(
        self,
        log: Transitions,
        *,
        known: int = 20,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> Figure:
        """Draw a log beside its forecast and band, from its first ``known`` readings and all its inputs.

        Args:
            log: Transitions that the learner has not seen. Their longest stretch of consecutive steps is drawn.
            known: How many readings the forecast gets.
            state_names: One label per state.
            input_names: One label per input.
        """
        from ..plotting.forecasts import plot_forecast

        self.task.check_sizes(check_transitions(log).sizes, "the log")
        runs = Logbook(log, [], {}).runs(torch.zeros(len(log), dtype=torch.bool, device=CPU))
        runs, known = sorted(runs, key=lambda run: len(run.inputs)), as_count(known, "known")
        if not runs or len(runs[-1].inputs) < known:
            raise ValueError(f"the log has no {known + 1} consecutive readings; lower known, or keep its rows in order")
        readings, inputs = runs[-1]
        predicted = self.forecast(readings[:known], inputs)
        return plot_forecast(readings.numpy(), inputs.numpy(), predicted, state_names, input_names)

    # What follows is for the library's other parts.

    def pack(self) -> dict[str, Any]:
        content = self._logbook.pack() | {
            "task": self.task.pack(),
            "planner": saving.pack_planner(self.planner),
            "options": asdict(self._modeller) | {"exploration": self._exploration},
            "endings": self._endings,
            "history": self.history,
            "random_state": self._generator.get_state(),
        }
        finished, draft = self._finished, self._draft
        content |= _pack_stage(finished)
        content["draft"] = _pack_stage(draft, shares_model=bool(finished and draft and finished.model is draft.model))
        return content

    @classmethod
    def unpack(cls, content: dict[str, Any], device: Device, planner: Planner | None) -> Learner:
        planner = saving.unpack_planner(content["planner"]) if planner is None else planner
        learner = cls(Task.unpack(content["task"]), planner=planner, device=device, **content["options"])
        learner._logbook = Logbook.unpack(content, learner.device)
        learner._endings = content.get("endings", learner._endings)
        learner.history = [dict(entry) for entry in content["history"]]
        learner._generator.set_state(content["random_state"])
        learner._finished = learner._unpack_stage(content, learner.task)
        # Version 1 explored with its full plan.
        draft = content.get("draft")
        learner._draft = learner._finished if draft is None else learner._unpack_stage(draft, learner._direct_task)
        return learner

    def _unpack_stage(self, content: dict[str, Any], task: Task) -> Stage | None:
        if (saved := content["model"]) is None:
            return None
        if saved.get("shared") and self._finished is not None:
            model = self._finished.model
        else:
            model = saving.unpack_model(saved, self.transitions, task, self._modeller.prior_mean)
        controller = saving.unpack_controller(content["controller"], task, self.device)
        return Stage(model, self.planner.plan(model, task) if controller is None else controller, saved["transitions"])

    @property
    def _direct_task(self) -> Task:
        """The task without its link, since learning takes the plant as it is."""
        if not (self.task.loss or self.task.delay):
            return self.task
        with deferred_warnings():
            return replace(self.task, loss=0.0, delay=0)

    def _sample(self, count: int | None = None) -> Sample:
        logbook = self._logbook if count is None else self._logbook.until(count)
        return Sample(logbook, self.task, observer=self._modeller.observer)

    def _result(self) -> Stage:
        # After an interruption, the last draft may have seen more than the last full plan.
        if self._draft and (self._finished is None or self._finished.transitions < self._draft.transitions):
            self._finish(self._sample(self._draft.transitions))
        if self._finished is None:
            raise NotLearnedError("this learner has no model or controller yet; call learn or fit first")
        return self._finished

    def _run_episode(self, plant: Plant, steps: int, limits: dict[str, Limit], guide: AnyController | None) -> None:
        with deferred_warnings():
            self._update_draft()
            explore = self._explorer(guide, steps)
        seed = int(torch.randint(2**31, (), generator=self._generator, device=CPU))
        loop = Loop(plant, self._direct_task, limits, gaps=self._modeller.observer)
        try:
            loop.run(explore, steps, self.task.initial_state, seed)
        except BaseException as error:
            loop.stopped = f"it was interrupted by {type(error).__name__}"
            raise
        else:
            self._remember_ending(loop.trajectory())
        finally:
            if loop.states:
                self._record(loop.trajectory())

    def _explorer(self, guide: AnyController | None, steps: int) -> Exploration:
        # Episodes of a single step all start alike, and show nothing of how the state matters.
        seen = 0 if self._draft is None else len(self._draft.model.transitions.states.unique(dim=0))
        draft = self._draft if seen >= least_transitions(self.task) else None
        driver = guide if guide is not None or draft is None else draft.controller
        policy = (
            None
            if driver is None
            else as_policy(driver, self.task, "explore_around" if guide else "controller", hears_all=True)
        )
        setting = Setting(
            self._direct_task,
            policy,
            draft and draft.model,
            self._exploration,
            self._modeller.observer,
            len(self.history),
            self._endings,
            self._generator,
            steps,
        )
        if complete(self.planner).explores_greedily and guide is None:
            return EpsilonGreedy(setting)
        return Blind(setting) if policy is None else Probing(setting)

    def _record(self, run: Trajectory) -> None:
        buffered = self._modeller.buffered or self._modeller.observer
        self._logbook = self._logbook.extended(*transmitted(run, self.task, buffered=buffered))
        entry = {"episode": len(self.history) + 1, **summary(run)}
        self.history.append(entry | {"transitions": len(self._logbook)})

    def _remember_ending(self, run: Trajectory) -> None:
        """Note the last message of a run that tripped. A fall out of the bounds has no single cause."""
        if run.failed and run.stopped != ESCAPED and run.messages and (step := run.message_steps[-1]) < len(run.inputs):
            self._endings = torch.cat([self._endings, torch.cat([run.states[step], run.inputs[step]])[None]])

    def _update_draft(self, sample: Sample | None = None) -> None:
        """Bring the draft up to date with a sample, by default that of all the data."""
        count, last = len(self._logbook) if sample is None else sample.measured, self._draft
        if not count or (last and last.transitions == count):
            return
        # The order and the dead time are searched for again whenever the episodes have doubled, or one has failed.
        searching = len(self.history).bit_count() <= 1 or failed(self.history[-1])
        model = self._modeller(sample or self._sample(), last and last.model, "quick" if searching else "hinted")
        if model is not None:
            draft = complete(self.planner).draft(model, self._direct_task, last and last.controller)
            self._draft = Stage(model, draft, count)

    def _finish(self, sample: Sample) -> None:
        """Make the full plan for a sample, if any model can be made of it."""
        planner, count = complete(self.planner), sample.measured
        if self._finished and self._finished.transitions == count:
            return
        if self._modeller.observer:
            if model := self._modeller(sample, self._draft and self._draft.model, "thorough"):
                self._finished = Stage(model, planner.plan(model, self.task), count)
            return
        with deferred_warnings() as warnings:
            self._update_draft(sample)
        if (draft := self._draft) is None:
            return
        if planner.drafts or self._direct_task is not self.task:
            self._finished = draft._replace(controller=planner.finish(draft.model, self.task, draft.controller))
        else:
            self._finished = draft
            for warning in warnings:
                warn(warning)

    def _conclude(self, sample: Sample) -> None:
        """Plan in full, and say what the user should know."""
        with deferred_warnings() as warnings:
            self._finish(sample)
        for warning in diagnose(sample, self._finished and self._finished.model, self.history) + warnings:
            warn(warning)


def _pack_stage(stage: Stage | None, *, shares_model: bool = False) -> dict[str, Any]:
    if stage is None:
        return {"model": None, "controller": None}
    model = {"shared": True} if shares_model else {"contents": stage.model.contents()}
    return {"model": model | {"transitions": stage.transitions}, "controller": saving.pack_controller(stage.controller)}


def _no_data(last: dict[str, Any]) -> Warning:
    return RunWarning(
        f"no episode gave a usable transition, so there is no controller. The last had {last['steps']} steps and "
        f"ended because {last['stopped'] or 'it was complete'}; check the plant and the bounds"
    )
