"""The learner, which is the paper's Algorithm 2: run an episode, refit the model, plan again."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from .._compat import current
from .._core import archive
from .._core.tensors import Array, Device, as_count, as_device, as_number
from .._core.user_code import Function, check_code, with_code
from ..callable_cost import try_on
from ..control import Controller
from ..dynamics import GPDynamics, Observer
from ..dynamics.own_kernels import KernelMaker
from ..dynamics.regression import PriorMeanKind
from ..estimation.forecast import forecast
from ..exceptions import DataError, NotLearnedError, deferred_warnings, warn
from ..gaussian import Gaussian
from ..identification.dataset import Dataset
from ..planning import MultiscalePlanner, Planner
from ..planning.planner import BasePlanner, complete
from ..plants.protocol import Plant
from ..plotting.results import plot_history
from ..plotting.validation import plot_forecast
from ..schedule import Schedule
from ..simulation.policies import AnyController, one_by_one
from ..task import Task, check_task
from ..trajectory import Trajectory
from ..transitions import Transitions, check_transitions
from ..validation import Evidence, ScreenedData, Validation, check_adequate, least_transitions
from ..validation.findings import no_data, without_a_model
from ..validation.verdict import findings
from . import naming, saving
from .adaptation import Adaptation, better_controller, examine
from .course import Course
from .delivery import Delivery, compared, tried
from .experience import Experience
from .exploration import GROWING_STEPS, Setting, ask_alone, choose_exploration
from .modelling import Modeller
from .plans import Plan, Plans, concerns, without_link

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Learner:
    """Learns a model and a self-triggered controller, from episodes on a plant or from logs.

    Args:
        task: What the controller is for.
        planner: By default a ``MultiscalePlanner``.
        seed: The same seed gives the same result. By default a fresh one.
        device: Where the model and the controller compute. By default the CPU.
        exploration: From 0 to 1. With the default planner it is the share of steps that probe, 0.25 by
            default and 0.5 with an observer. With ``GridPlanner`` it is the paper's ε, 0.3 by default.
        buffered: Whether the plant stores the states between messages and sends them with the next one.
            Otherwise only holds of one step yield a transition.
        prior_mean: As for ``GPDynamics``. With equations, already the first episode explores around their controller.
        kernel: As for ``GPDynamics.fit``.
        observer: Whether what the plant reports is a noisy, partial or late reading, and not its state. The task
            then describes the readings. Learning takes a reading at every step, and ``buffered`` says whether the
            finished controller will get them all.
        hidden_bounds: With an observer and equations, (low, high) for each of their states that is not read. Their
            state is the readings and then these, all in your units.

    Attributes:
        task: As given, with the names of the first log's columns if it had none.
        planner: As given, or the default.
        device: Where it computes.
        adaptation: What the last ``adapt`` found: ``taken`` and ``summary``. None before, and after loading.
        trial: The run in which the last ``learn`` tried ``controller``. None without one, and after loading.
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
        prior_mean: PriorMeanKind = "linear",
        kernel: KernelMaker | None = None,
        observer: bool = False,
        hidden_bounds: Array | None = None,
    ) -> None:
        self.task = check_task(task)
        self.planner = MultiscalePlanner() if planner is None else planner
        complete(self.planner).check(task, observer=bool(observer))
        self.device = as_device(device)
        try_on(self.device, task.cost, task.input_cost)
        self._exploration = None if exploration is None else as_number(exploration, "exploration", most=1)
        modeller = Modeller(bool(observer), bool(buffered), prior_mean, kernel, hidden_bounds)
        self._modeller = modeller.checked(task, self.device)
        self._experience = Experience(task, seed, self.device)
        self._plans = Plans(self._modeller)
        self.adaptation: Adaptation | None = None
        self.trial: Trajectory | None = None

    @property
    def history(self) -> list[dict[str, Any]]:
        """One dict per episode.

        It has ``episode``, ``steps``, ``messages``, ``state_cost``, ``late_error``, ``stopped`` and the number of
        ``transitions`` so far. With ``state_limits`` it has ``breach``, after a time limit ``truncated``, and
        at the plant's goal ``succeeded``.
        """
        return self._experience.history

    @history.setter
    def history(self, history: list[dict[str, Any]]) -> None:
        self._experience.history = history

    @property
    def transitions(self) -> Transitions:
        """Every transition so far that has all its readings. Of those before an adaptation, the newest 10,000."""
        experience = self._experience
        return (
            experience.outdated + experience.dataset.transitions
            if len(experience.outdated)
            else experience.dataset.transitions
        )

    @property
    def model(self) -> GPDynamics:
        """The model behind ``controller``."""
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
        sparse: bool = False,
        setpoint: Array | None = None,
        trial: bool = True,
    ) -> Learner:
        """Run more episodes, each on all the data before it. Then plan, and try the controller. Return this learner.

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
            sparse: Whether to learn from the readings of its own messages alone, and to explore with held inputs.
                That takes far fewer messages. ``safety_limits`` are still checked at every step.
            setpoint: Another one ``(n,)``, or a schedule ``(s, n)``, that each episode explores along.
            trial: Whether one more run, without probes, tries the finished controller. If that disappoints, up to two
                others are tried. No trial is learned from. There is none with ``explore_around``, or after a learner's
                very first episode.
        """
        course = Course.checked(plant, self.task, steps, safety_limits, explore_around, bool(sparse), setpoint)
        episodes = as_count(episodes, "episodes")
        if setpoint is not None and explore_around is None and complete(self.planner).explores_greedily:
            raise ValueError("GridPlanner explores around one setpoint; leave setpoint out, or use the default planner")
        if checkpoint is not None:
            saving.protect(checkpoint, self._experience.dataset.steps)
        with (
            tqdm(total=episodes, desc="learning", unit="episode", disable=not progress) as bar,
            deferred_warnings() as warnings,
        ):
            for left in reversed(range(episodes)):
                try:
                    self._run_episode(course)
                    # Early models are poor, so only the last plan's warnings are worth the user's time.
                    if checkpoint is not None and left:
                        with deferred_warnings(), contextlib.suppress(DataError):
                            self._plans.update_full(self._screened(), complete(self.planner), self.history)
                    elif not left:
                        is_tried = trial and explore_around is None and len(self.history) > 1
                        self._conclude(self._screened(), course if is_tried else None)
                finally:
                    # As it stands: planning could fail too, and must not come between the data and the disk.
                    if checkpoint is not None:
                        archive.write(checkpoint, "learner", self.pack())
                shown = ("messages", "state_cost", "transitions")
                bar.set_postfix({key: self.history[-1][key] for key in shown}, refresh=False)
                bar.update()
        if self._plans.full is None:
            warnings.append(no_data(self.history[-1]))
        for warning in {str(warning): warning for warning in warnings}.values():
            warn(warning)
        return self

    def fit(self, transitions: Transitions) -> Learner:
        """Add logged transitions, and plan from all the data. Most readings may be missing. Return this learner.

        Raises:
            DataError: If the data cannot support a controller. It is kept, so that more can be added.
        """
        self.task.check_sizes(check_transitions(transitions).sizes, "the data")
        self.task = naming.with_names_of(self.task, transitions)
        self._experience.dataset = self._experience.dataset.extended(naming.in_order_of(self.task, transitions))
        screened = self._screened()
        # Equations say what the data do not show.
        if not (callable(self._modeller.prior_mean) and len(screened.spread)):
            check_adequate(screened.spread, self.task, sparse=screened.dataset.is_sparse)
        self._conclude(screened)
        if self._plans.full is None or self._plans.full.transitions < screened.measured:
            raise DataError(
                "an observer learns from consecutive steps, in which each next state is the state of the row after "
                "it, and these transitions have too few; keep a log's rows in order"
            )
        return self

    def adapt(self, log: Transitions) -> Learner:
        """Correct the model for a plant that may have changed, and plan again. Return this learner.

        The old data stay in the model, corrected by the change that the log shows. Nothing changes unless the log
        proves one, and the new controller does better than the old on the new model. ``adaptation`` says what happened.

        Args:
            log: As from ``live.log``. Its newest 4,000 steps are used, and the change may begin at any of them.
        """
        self.task.check_sizes(check_transitions(log).sizes, "the log")
        old, controller = self._result(), None
        finding = examine(old.model, self.task, naming.in_order_of(naming.with_names_of(self.task, log), log))
        summary = finding.summary
        if finding.model is not None and finding.steps is not None:
            with deferred_warnings() as warnings:
                controller, comparison = better_controller(
                    old.controller, finding.model, self.task, complete(self.planner)
                )
            summary = f"{summary}; {comparison}"
            if controller is not None:
                self._experience.begin_anew(finding.steps)
                self._plans, self.trial = Plans(self._modeller), None
                self._plans.full = Plan(finding.model, controller, len(finding.steps), concerns(warnings))
                for warning in warnings:
                    warn(warning)
        self.adaptation = Adaptation(controller is not None, summary)
        return self

    def validate(
        self,
        log: Transitions | None = None,
        *,
        setpoint: Array | None = None,
        band: Array | None = None,
        input_price: Array | None = None,
        progress: bool = True,
    ) -> Validation:
        """Gather the evidence for and against the controller, and give a verdict. Print it before you switch on.

        ``fit`` and ``learn`` warn of each reason that it has without a log.

        Args:
            log: Transitions to forecast, and to run the controller through beside the log's own. Without, it holds
                out parts of its own data.
            setpoint: What was wanted during the log, if not the task's: ``(n,)``, or a row for each of its steps.
            band: In place of a setpoint, ``(n, 2)`` or ``(s, n, 2)``, likewise.
            input_price: ``(p,)``, or a tariff ``(s, p)``, likewise.
            progress: Whether to show a progress bar once the replay of a log has taken some seconds.
        """
        plan, other = self._result(), None
        if log is not None:
            self.task.check_sizes(check_transitions(log).sizes, "the log")
            steps = naming.in_order_of(naming.with_names_of(self.task, log), log).to(self.device)
            other = ScreenedData(Dataset(steps), self.task, observer=self._modeller.observer)
        own, schedule = self._screened(plan.transitions), Schedule.checked(self.task, setpoint, band, input_price)
        schedule.check_covers((other or own).measured)
        evidence = Evidence(own, plan.model, plan.controller, self.history, other, schedule, progress)
        return Validation(evidence, plan.concerns)

    def forecast(self, readings: Array, inputs: Array, *, disturbances: Array | None = None) -> Gaussian:
        """Predict the readings that come next, with their noise.

        Args:
            readings: The k known ones, oldest first, ``(k, n)``. NaN is a missing reading.
            inputs: ``(k − 1 + s, p)``. Input t follows reading t.
            disturbances: If the task has any, one row for each row of inputs.

        Returns:
            Mean ``(s, n)`` and covariance ``(s, n, n)``.
        """
        return forecast(self.model, self.task, readings, inputs, disturbances)

    def save(self, path: archive.FilePath) -> None:
        """Write the task, data, model, controller, history and random state to one file."""
        if self._plans.quick is not None:
            # Data that support no controller are still worth saving.
            with contextlib.suppress(DataError):
                self._result()
        archive.write(path, "learner", self.pack())

    @classmethod
    def load(
        cls,
        path: archive.FilePath,
        *,
        device: Device = None,
        planner: Planner | None = None,
        cost: Function | None = None,
        input_cost: Function | None = None,
        prior_mean: Function | None = None,
        kernel: KernelMaker | None = None,
    ) -> Learner:
        """Read a saved learner, ready to go on exactly where it stopped.

        Args:
            path: The file. Reading it runs no code from it.
            device: By default the CPU, wherever it was saved.
            planner: Replaces the saved one. A planner of your own is not saved, so pass it again.
            cost: Likewise, if it was a function of your own.
            input_cost: Likewise.
            prior_mean: Likewise.
            kernel: Likewise.
        """
        code = {"cost": cost, "input_cost": input_cost, "prior_mean": prior_mean, "kernel": kernel}
        return archive.read(path, ("learner",), lambda content: cls.unpack(current(content), device, planner, code))

    def plot(self) -> Figure:
        """Draw the learning curve."""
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
            state_names: One label per state. By default the task's.
            input_names: One label per input. By default the task's.
        """
        self.task.check_sizes(check_transitions(log).sizes, "the log")
        task = naming.with_names_of(self.task, log)
        runs = Dataset(naming.in_order_of(task, log)).runs()
        runs, known = sorted(runs, key=lambda run: len(run.inputs)), as_count(known, "known")
        if not runs or len(runs[-1].inputs) < known:
            raise ValueError(f"the log has no {known + 1} consecutive readings; lower known, or keep its rows in order")
        (readings, inputs), (_, p, d) = runs[-1], task.sizes
        predicted = self.forecast(readings[:known], inputs[:, :p], disturbances=inputs[:, p:] if d else None)
        return plot_forecast(readings.numpy(), inputs.numpy(), predicted, task, state_names, input_names)

    # What follows is for the library's other parts.

    def pack(self) -> dict[str, Any]:
        settings = {
            "task": self.task.pack(),
            "planner": saving.pack_planner(self.planner),
            "options": self._modeller.pack() | {"exploration": self._exploration},
        }
        return settings | self._experience.pack() | self._plans.pack()

    def code(self) -> dict[str, Any]:
        """Return the user's functions, which ``pack`` leaves out."""
        prior_mean, kernel = self._modeller.prior_mean, self._modeller.kernel
        return self.task.code() | {"prior_mean": prior_mean if callable(prior_mean) else None, "kernel": kernel}

    @classmethod
    def unpack(cls, content: dict[str, Any], device: Device, planner: Planner | None, code: dict[str, Any]) -> Learner:
        check_code(content, code, needed=content)
        content = with_code(content, code)
        planner = saving.unpack_planner(content["planner"]) if planner is None else planner
        options = {name: code[name] if isinstance(each, dict) else each for name, each in content["options"].items()}
        learner = cls(Task.unpack(content["task"]), planner=planner, device=device, **options)
        learner._experience.restore(content, learner.device)
        learner._plans.restore(content, learner.transitions, learner.task, complete(learner.planner))
        return learner

    def _screened(self, count: int | None = None) -> ScreenedData:
        """Return the first ``count`` steps, by default all."""
        dataset = self._experience.dataset
        return ScreenedData(
            dataset if count is None else dataset.until(count), self.task, observer=self._modeller.observer
        )

    def _result(self) -> Plan:
        quick, full = self._plans.quick, self._plans.full
        # After an interruption, the quick plan may have seen more than the last full plan.
        if quick and (full is None or full.transitions < quick.transitions):
            self._plans.update_full(self._screened(quick.transitions), complete(self.planner), self.history)
        if self._plans.full is None:
            raise NotLearnedError("this learner has no model or controller yet; call learn or fit first")
        return self._plans.full

    def _run_episode(self, course: Course) -> None:
        planner, observer, sparse = complete(self.planner), self._modeller.observer, course.sparse
        with deferred_warnings():
            if len(self._experience.dataset):
                self._plans.update_quick(self._screened(), planner, self.history)
            greedy = planner.explores_greedily and course.guide is None and not sparse
            exploration = choose_exploration(self._setting(course, planner), greedy=greedy)
        loop_for, policy = (
            partial(course.loop, observer=observer),
            one_by_one(exploration, self.task, "the exploration"),
        )
        buffered = self._modeller.buffered or (observer and not sparse)
        run = self._experience.run_episode(loop_for, policy, self.task, course.steps, buffered=buffered, sparse=sparse)
        if course.guide is None and exploration.setting.policy is not None:
            self._plans.note(run)

    def _setting(self, course: Course, planner: BasePlanner) -> Setting:
        """Return what the next episode knows."""
        quick, task = self._plans.quick, without_link(self.task)
        earlier = self._experience.dataset.steps
        # Episodes of a single step all start alike, and show nothing of how the state matters.
        knows_little = quick is None or len(quick.model.transitions.states.unique(dim=0)) < least_transitions(task)
        # The controller of a model that has seen only the first small inputs would order wild ones.
        if knows_little or (len(earlier) < GROWING_STEPS and not callable(self._modeller.prior_mean)):
            model = self._modeller.before_any_data(task, self.device)
            quick = None if model is None else Plan(model, planner.quick_plan(model, task, None), 0)
        policy = course.policy(quick, planner, has_failed=self._experience.has_failed_twice())
        return Setting(
            task=task,
            policy=None if policy is None else partial(ask_alone, policy),
            model=quick and quick.model,
            rate=self._exploration,
            observer=self._modeller.observer,
            attempts=len(self.history),
            endings=self._experience.endings,
            generator=self._experience.generator,
            steps=course.steps,
            sparse=course.sparse,
            earlier=earlier,
        )

    def _conclude(self, screened: ScreenedData, course: Course | None = None) -> None:
        """Plan in full, try the controller on a ``course``, and say what the user should know."""
        planner, plans, self.trial = complete(self.planner), self._plans, None
        with deferred_warnings() as warnings:
            plans.update_full(screened, planner, self.history)
            if plans.full is None:
                found = without_a_model(screened, self.history)
            else:
                delivery = compared(Delivery(plans.full, Evidence(screened, *plans.full[:2], self.history)))
                plans.full = delivery.plan
                if course is not None:
                    run = partial(course.trial, self._experience.next_seed())
                    delivery = tried(delivery, run, plans.proven, planner)
                plans.full, evidence, self.trial = delivery
                found = [*chain(*findings(evidence))]
        for warning in found + warnings:
            warn(warning)
