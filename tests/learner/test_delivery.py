"""What ``fit`` and ``learn`` hand over has met a plain controller on the draws, and after episodes the plant."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, pendulum_data, same_decisions
from torch_stc.planning.multiscale.planner import MultiscalePlanner
from torch_stc.validation.verdict import outdone


class Recorded(stc.plants.Pendulum):
    """It keeps each run's inputs. From run ``weakens_in`` on, those act only in part."""

    def __init__(self, weakens_in=100):
        super().__init__()
        self.runs, self.weakens_in = [], weakens_in

    def reset(self, state=None):
        self.runs.append([])
        return super().reset(state)

    def step(self, input):
        self.runs[-1].append(input)
        return super().step(input * (0.3 if len(self.runs) >= self.weakens_in else 1))


def learned(task, plant, **options):
    return stc.Learner(task, planner=QUICK, seed=0).learn(
        plant, **{"episodes": 3, "steps": 40} | options, progress=False
    )


@pytest.fixture
def failing_planner(monkeypatch):
    """Its full plans give the input the wrong sign. They are ruined once the planner has checked them."""
    finish = MultiscalePlanner.finish

    def ruined(self, *arguments):
        controller = finish(self, *arguments)
        controller.matcher.posterior.slope[:, -1] *= -1
        controller._searches = ()
        return controller

    monkeypatch.setattr(MultiscalePlanner, "finish", ruined)


def test_the_last_run_is_the_delivered_controllers_and_teaches_nothing(task):
    learner, untried = learned(task, plant := Recorded()), learned(task, other := Recorded(), trial=False)
    run = stc.simulate(stc.plants.Pendulum(), learner.controller, steps=40)
    assert torch.equal(torch.stack(plant.runs[-1]), run.inputs)
    assert learner.trial.total() == run.total()
    assert (len(plant.runs), len(other.runs), untried.trial) == (4, 3, None)
    assert learner.history == untried.history
    assert same_decisions(learner.controller, untried.controller)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{"episodes": 1}, {"explore_around": lambda x: -2 * x[:1] - x[1:]}])
def test_no_learned_controller_is_tried_where_none_has_run(task, options):
    assert learned(task, plant := Recorded(), **options).trial is None
    assert len(plant.runs) == options.get("episodes", 3)


def test_a_trial_that_disappoints_is_a_reason_also_after_loading(task, tmp_path):
    with pytest.warns(stc.RunWarning, match="in a trial on the plant"):
        learner = learned(task, Recorded(weakens_in=4))
    learner.save(tmp_path / "weak.pt")
    assert any("in a trial" in reason for reason in stc.Learner.load(tmp_path / "weak.pt").validate().reasons)


def test_periodic_lqg_is_delivered_where_the_planner_fails(task, failing_planner, tmp_path):
    with pytest.warns(stc.RunWarning, match="the planner has failed"):
        learner = stc.Learner(task, planner=QUICK).fit(pendulum_data(60))
    assert stc.simulate(stc.plants.Pendulum(), learner.controller).late_error() < 0.01
    learner.save(tmp_path / "plain.pt")
    assert same_decisions(stc.Learner.load(tmp_path / "plain.pt").controller, learner.controller)


@pytest.mark.parametrize(("messages", "has_failed"), [(2, False), (10, True)])
def test_a_calm_run_with_two_more_messages_is_no_failure_of_the_planner(task, messages, has_failed):
    ours, plain = (
        SimpleNamespace(scores=SimpleNamespace(total=total, bill=0 * total), lost=np.zeros(1, bool))
        for total in task.message_cost * torch.tensor([[2.0 + messages], [2.0]])
    )
    evidence = SimpleNamespace(rival=plain, ours=ours, of_the_plain=plain, screened=SimpleNamespace(task=task))
    assert (outdone(evidence) is not None) == has_failed


@pytest.mark.slow
def test_an_episodes_controller_is_delivered_if_the_last_one_is_clearly_worse(failing_planner, tmp_path):
    """Periodic LQG knows no limits, so it cannot stand in here. The best episode ran before the file was saved."""
    task = stc.plants.Pendulum().task(message_cost=0.3, state_limits=[(-20, 20), (-20, 20)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        learned(task, Recorded(), episodes=4, trial=False).save(tmp_path / "half.pt")
    with pytest.warns(stc.RunWarning, match="replaced by the controller of an earlier episode"):
        learner = stc.Learner.load(tmp_path / "half.pt").learn(Recorded(), episodes=1, steps=40, progress=False)
    assert stc.simulate(stc.plants.Pendulum(), learner.controller).late_error() < 0.05
    assert "do not trust" in str(learner.validate())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("observer", [False, True])
@pytest.mark.parametrize(
    "option",
    [{"wake": True}, {"loss": 0.1, "delay": 1}, {"message_budget": (6, 30)}, {"move_cost": 0.05}, {"min_hold": 2}],
    ids=lambda option: next(iter(option)),
)
def test_the_trial_has_the_tasks_link_and_rules(option, observer):
    task = stc.Task([(15, 85)], [(0, 100)], setpoint=[50], initial_state=[30], **option)
    plant = stc.plants.from_numpy(lambda x, u: x + 0.05 * (20 - x + 0.8 * u))
    learner = stc.Learner(task, planner=QUICK, observer=observer, seed=0)
    trial = learner.learn(plant, episodes=2, steps=60, progress=False).trial
    assert trial.task.is_same_problem(task)
    assert (trial.windows is not None) == task.wake
    assert trial.late_error() < 0.1
    assert not any("trial" in reason or "planner" in reason for reason in learner.validate().reasons)
