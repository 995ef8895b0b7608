"""A user's equations and kernel, from learning to C."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

import torch_stc as stc
from experiments.support.compiled import Compiled
from tests.helpers import (
    QUICK,
    Heater,
    Shed,
    hasty_distilling,
    heater_data,
    heater_step,
    heater_task,
    matern,
    needs,
    nominal_pendulum,
    pendulum_data,
    pendulum_step,
    same_decisions,
    shed_log,
    uniform,
)
from tests.learner.test_adaptation import Scaled, serve
from tests.learner.test_sparse import sparse_log

PLANT = stc.plants.Pendulum()
CODE = {"prior_mean": nominal_pendulum, "kernel": matern}


@pytest.fixture(scope="module")
def learner(task):
    return stc.Learner(task, planner=QUICK, seed=0, **CODE).fit(pendulum_data(12))


def total(controller):
    return stc.simulate(PLANT, controller).total()


def test_twelve_transitions_control_as_well_as_many(learner, controller):
    assert total(learner.controller) < 1.03 * total(controller)


@pytest.mark.parametrize("planner", [QUICK, stc.GridPlanner()], ids=["multiscale", "grid"])
def test_the_true_equations_alone_plan_as_a_good_model_does(planner, model, task):
    assert total(planner.plan(pendulum_step, task)) == pytest.approx(total(planner.plan(model, task)), rel=0.01)


def test_a_baseline_takes_equations(model, task):
    own, learned = (stc.baselines.periodic_lqr(each, task, hold=5)([0.3, 0])[0] for each in (pendulum_step, model))
    assert own.item() == pytest.approx(learned.item(), rel=1e-3)


@pytest.mark.parametrize("load", [stc.Learner.load, stc.Controller.load])
def test_a_file_takes_the_code_again_and_knows_it(learner, load, tmp_path):
    learner.save(path := tmp_path / "own.pt")
    loaded = load(path, **CODE)
    assert same_decisions(getattr(loaded, "controller", loaded), learner.controller)
    wrong = {
        "Pass kernel=, prior_mean= to load": {},
        "Pass kernel= to load": {"prior_mean": nominal_pendulum},
        "prior_mean= gives other values": CODE | {"prior_mean": pendulum_step},
        "kernel= gives other values": CODE | {"kernel": lambda size: MaternKernel(0.5, ard_num_dims=size)},
        "other parameters": CODE | {"kernel": lambda size: MaternKernel()},
    }
    for message, code in wrong.items():
        with pytest.raises(ValueError, match=message):
            load(path, **code)


@pytest.mark.slow
def test_the_first_episode_follows_the_equations_and_a_saved_learner_goes_on_exactly(task, tmp_path):
    options = {"episodes": 1, "steps": 30, "progress": False}
    learner = stc.Learner(task, planner=QUICK, seed=0, prior_mean=nominal_pendulum).learn(PLANT, **options)
    assert learner.history[0]["late_error"] < 0.3
    learner.save(tmp_path / "own.pt")
    loaded = stc.Learner.load(tmp_path / "own.pt", prior_mean=nominal_pendulum)
    assert same_decisions(*(each.learn(PLANT, **options).controller for each in (learner, loaded)))


@needs("cc")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:on the model, the distilled")
def test_a_distilled_copy_and_its_c_need_no_code(learner, tmp_path, monkeypatch):
    hasty_distilling(monkeypatch)
    searching = QUICK.plan(learner.model, PLANT.task(message_cost=0.3, delay=1))
    searching.distil().save(tmp_path / "small.pt")
    small = stc.Controller.load(tmp_path / "small.pt")
    assert total(small) < 1.05 * total(searching)
    x, u = uniform(0, 50, 3).split([2, 1], 1)
    torch.testing.assert_close(small.matcher.mean(x, u), pendulum_step(x, u), rtol=0, atol=0.01)
    c, python = Compiled(small.export_c(tmp_path, name="own"), "own").start(), small.start()
    for state in x[:5].numpy() / 3:
        assert c(state, elapsed=2)[0].item() == pytest.approx(python(state, elapsed=2)[0].item(), abs=1e-3)


def test_an_observer_refuses_a_kernel_for_each_state(task):
    with pytest.raises(ValueError, match="give one kernel for all"):
        stc.Learner(task, observer=True, kernel=[matern, matern])


@pytest.mark.slow
def test_a_sparse_log_corrects_equations_under_a_kernel():
    learner = stc.Learner(heater_task(), planner=QUICK, kernel=matern, prior_mean=lambda x, u: heater_step(x, 1.15 * u))
    model = learner.fit(sparse_log(Heater(), 40)).model
    assert model.predict([45.0], [80.0]).mean.item() == pytest.approx(heater_step(45, 80), abs=0.02)


def test_bad_code_is_refused_before_the_plant_moves(task):
    with pytest.raises(ValueError, match="not finite at the state"):
        stc.Learner(task, prior_mean=lambda x, u: x.sqrt())
    with pytest.raises(ValueError, match=r"kernel\(3\) failed"):
        stc.Learner(task, kernel=lambda size: None)


@pytest.mark.slow
def test_they_work_with_disturbances_windows_limits_and_a_link():
    def shed(x, u):
        return x + 0.055 * (u[..., 1:] - x + 0.55 * u[..., :1])

    task = Shed.task(wake=True, state_limits=[(-np.inf, 47)], delay=1, loss=0.1)
    learner = stc.Learner(task, planner=QUICK, prior_mean=shed, kernel=matern).fit(shed_log(steps=60))
    run = stc.simulate(Shed(), learner.controller, steps=120, seed=0)
    assert (run.late_error() < 0.03, run.breach(), run.messages < 25) == (True, 0, True)
    assert learner.validate().trusted


@pytest.mark.slow
def test_equations_swing_up_with_data_from_near_the_bottom():
    task = stc.Task([(-np.pi, np.pi), (-3, 3)], [(-1.5, 1.5)], initial_state=[3, 0], angles=[0], max_hold=4)
    x, u = uniform(0, 12, 3).split([2, 1], 1)
    x = x + torch.tensor([3, 0])
    model = stc.GPDynamics.fit(stc.Transitions(x, u, pendulum_step(x, u)), prior_mean=nominal_pendulum, angles=[0])
    assert stc.simulate(PLANT, QUICK.plan(model, task)).late_error() < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")
def test_it_adapts():
    options = {"prior_mean": heater_step, "kernel": matern}
    learner = stc.Learner(heater_task(max_hold=8), planner=QUICK, **options).fit(heater_data(30))
    live = learner.controller.start()
    serve(Scaled(Heater(noise=0.02), 1.6), live, 300)
    assert learner.adapt(live.log).adaptation.taken
    assert learner.model.linearise([45], [30])[1].item() == pytest.approx(1.6 * 0.03, rel=0.1)


@pytest.mark.parametrize("varied", [0, 30])
def test_other_equations_are_refused_wherever_they_differ(tmp_path, varied):
    def equations(gain):
        return lambda x, u: x + 0.05 * (10 - x) + gain * u

    inputs, states = [0.0] * 10 + uniform(0, varied).abs().tolist(), [20.0]
    for input in inputs:
        states.append(equations(1)(states[-1], input))
    task, log = stc.Task([(0, 40)], [(0, 1)], setpoint=[20]), stc.Transitions.from_series(states, inputs)
    stc.Learner(task, planner=QUICK, prior_mean=equations(1)).fit(log).save(path := tmp_path / "own.pt")
    for load in (stc.Learner.load, stc.Controller.load):
        load(path, prior_mean=equations(1))
        with pytest.raises(ValueError, match="gives other values"):
            load(path, prior_mean=equations(0.5))


def test_another_kernel_is_refused_after_a_log_that_begins_at_rest(tmp_path):
    log = heater_data(20)
    log = stc.Transitions([[20.0]] * 8, [[0.0]] * 8, [[20.0]] * 8) + log
    stc.Learner(heater_task(), planner=QUICK, kernel=matern).fit(log).save(tmp_path / "own.pt")
    with pytest.raises(ValueError, match="gives other values"):
        stc.Learner.load(tmp_path / "own.pt", kernel=lambda size: MaternKernel(0.5, ard_num_dims=size))
