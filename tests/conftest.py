"""Shared fixtures. Learning is the slow part, so what has been learned is shared and never changed."""

import matplotlib
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Oven, Shed, oven_log, pendulum_data, shed_log

matplotlib.use("Agg")


def pytest_configure(config):
    # Parallel test workers share the cores.
    if hasattr(config, "workerinput"):
        torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def task():
    return stc.plants.Pendulum().task(message_cost=0.3)


@pytest.fixture(scope="session")
def model():
    return stc.GPDynamics.fit(pendulum_data(120))


@pytest.fixture(scope="session")
def controller(model, task):
    return stc.MultiscalePlanner().plan(model, task)


@pytest.fixture(scope="session")
def controllers(model, task):
    """One of every kind."""
    return {
        "multiscale": QUICK.plan(model, task),
        "grid": stc.GridPlanner().plan(model, task),
        "periodic": stc.baselines.periodic_lqr(model, task, hold=5),
        "self-triggered": stc.baselines.self_triggered_lqr(model, task),
    }


@pytest.fixture(params=["multiscale", "grid", "periodic", "self-triggered"])
def any_controller(request, controllers):
    return controllers[request.param]


@pytest.fixture(scope="session")
def oven():
    """A learner with an observer."""
    return stc.Learner(Oven.task(), planner=QUICK, observer=True, seed=0).fit(oven_log())


@pytest.fixture(scope="session")
def distilled(controller):
    return controller.distil()


@pytest.fixture(scope="session")
def distilled_oven(oven):
    return oven.controller.distil()


@pytest.fixture(scope="session")
def waking_oven(oven):
    return QUICK.plan(oven.model, Oven.task(max_hold=40, wake=True, safe_input=[10]))


@pytest.fixture(scope="session")
def shed():
    """A learner with a disturbance."""
    return stc.Learner(Shed.task(), planner=QUICK, seed=0).fit(shed_log())


@pytest.fixture(scope="session")
def noisy_shed():
    """The same with an observer and windows."""
    return stc.Learner(Shed.task(wake=True), planner=QUICK, observer=True, seed=0).fit(shed_log(0.1))
