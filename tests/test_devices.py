"""Devices. A stand-in computes with numbers. With ``meta`` as the default, a tensor made without a device has none."""

import copy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_stc as stc
from experiments import gpu
from tests import on_device, stand_in
from tests.helpers import QUICK, covariance_error, pendulum_data, uniform

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
pytestmark = pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning", "ignore::torch_stc.DataWarning")
# The tiny ``make gpu`` runs the other one.
CASES = [case for case in on_device.CASES if case is not on_device.COMPARED[gpu.TINY.checks[0]]]


def everything(device, planner, folder):
    """Use the whole library on a plant with two inputs and an angle, and return some numbers."""
    plant = stc.plants.from_numpy(lambda x, u: x + 0.2 * (u + x[::-1] ** 2))
    costs = {"input_cost": stc.PolynomialCost({(2, 0): 0.1, (0, 2): 0.1}), "max_hold": 3}
    task = stc.Task([(-1, 1)] * 2, [(-1, 1)] * 2, initial_state=[0.5, 0], angles=[0], **costs)
    learner = stc.Learner(task, planner=planner, seed=0, device=device)
    learner.learn(plant, episodes=2, steps=20, progress=False, safety_limits=[(-9, 9)] * 2)
    learner.fit(learner.transitions).save(folder / "learner.pt")
    loaded = stc.Learner.load(folder / "learner.pt", device=device)
    wide = loaded.model.propagate(stc.Gaussian([0, 0], [[1e4, 0], [0, 1e4]]), [0, 0])
    task.cost.expected(wide)
    result = stc.evaluate(plant, loaded.controller, task, runs=2, steps=5, model=loaded.model, progress=False)
    stc.plotting.plot_maps(loaded.controller, points=2)
    result.runs[0].plot()
    tensors = [wide.mean, loaded.model.rollout([0, 0], [0, 0], 3).covariance, *loaded.controller([0.1, 0.2])]
    tensors += stc.baselines.self_triggered_lqr(loaded.model, task)([0.1, 0.2])
    tensors += stc.baselines.periodic_lqr(loaded.model, task, hold=2)([0.1, 0.2])
    return tensors + [*loaded.model.buffers(), *loaded.model.parameters(), *loaded.controller.buffers()]


@pytest.mark.parametrize("planner", [QUICK, stc.GridPlanner(state_points=5, input_points=3)], ids=["multi", "grid"])
@pytest.mark.parametrize("device", ["cpu", None, pytest.param("cuda", marks=cuda)])
def test_every_tensor_is_made_on_the_chosen_device(device, planner, tmp_path):
    with torch.device("meta"):
        tensors = everything(device, planner, tmp_path)
    assert {tensor.device.type for tensor in tensors} == {device or "cpu"}
    assert not any(tensor.isnan().any() for tensor in tensors)


def run_module(*command):
    return subprocess.run(
        [sys.executable, "-m", *command], capture_output=True, text=True, cwd=Path(__file__).parents[1]
    )


def run_cases(device, folder, cases):
    return run_module("tests.on_device", device, folder, *(case.__name__ for case in cases))


@pytest.mark.slow
@pytest.mark.skipif(not stand_in.AVAILABLE, reason="this torch cannot add a device from Python")
@pytest.mark.parametrize("third", range(3))
def test_on_a_second_device(third, tmp_path):
    result = run_cases(stand_in.NAME, tmp_path, CASES[third::3])
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.skipif(not stand_in.AVAILABLE, reason="this torch cannot add a device from Python")
def test_make_gpu_checks_and_times_a_second_device():
    result = run_module("experiments.gpu", "--device", stand_in.NAME, "--tiny")
    assert result.returncode == 0, result.stderr
    rows = dict(line.strip("| ").split(" | ", 1) for line in result.stdout.splitlines() if line.startswith("| "))
    assert float(rows["A cost with a tensor in it"]) < 1e-6
    assert rows["A decision, batch of 2"].count("ms") == 2


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_make_gpu_says_that_there_is_none(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["gpu"])
    with pytest.raises(SystemExit, match="sees no GPU"):
        gpu.main()


@cuda
@pytest.mark.parametrize("case", on_device.CASES, ids=lambda case: case.__name__)
def test_on_cuda(case, tmp_path):
    result = run_cases("cuda", tmp_path, [case])
    assert result.returncode == 0, result.stderr


def test_to_moves_every_tensor(model, any_controller):
    for module in (model, any_controller):
        moved = copy.deepcopy(module).to("meta")
        attributes = [value for part in moved.modules() for value in vars(part).values()]
        tensors = [*moved.buffers(), *moved.parameters(), *filter(torch.is_tensor, attributes)]
        assert {tensor.device.type for tensor in tensors} == {"meta"}


def test_a_device_that_does_not_exist_is_named(task):
    with pytest.raises(ValueError, match="'cuda:99' cannot be used"):
        stc.Learner(task, device="cuda:99")


@cuda
@pytest.mark.parametrize("tolerance", [0, 1e-7])
def test_cuda_rollouts_match_the_cpu(tolerance):
    model, (state, input) = stc.GPDynamics.fit(pendulum_data(200, noise=0.01)), uniform(0, 50, 3).split([2, 1], 1)
    expected = model.rollout(state, input, 10, tolerance=tolerance)
    found = model.to("cuda").rollout(state, input, 10, tolerance=tolerance)
    torch.testing.assert_close(found.mean.cpu(), expected.mean, rtol=1e-6, atol=1e-8)
    assert covariance_error(found.covariance.cpu(), expected.covariance) < 1e-5


@cuda
def test_cuda_decisions_match_the_cpu(any_controller):
    states = uniform(0, 10, 2)
    found = [part.cpu() for part in copy.deepcopy(any_controller).to("cuda")(states)]
    torch.testing.assert_close(found, list(any_controller(states)), rtol=0, atol=1e-3)
