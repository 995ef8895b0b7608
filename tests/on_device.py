"""Run as ``python -m tests.on_device DEVICE FOLDER CASE...``, it uses the library on CUDA or on the stand-in.

Each case checks itself. Those that are ``COMPARED`` also return figures, which ``make gpu`` sets beside the CPU's.
"""

import sys
import tempfile
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests import stand_in
from tests.helpers import (
    Faulty,
    Heater,
    Oven,
    Shed,
    heater_data,
    heater_task,
    matern,
    oven_log,
    pendulum_data,
    pendulum_step,
    shed_log,
    uniform,
)
from tests.learner.test_adaptation import Scaled, serve
from tests.learner.test_sparse import sparse_log
from torch_stc.control.policies.receding.reference import Reference
from torch_stc.distillation import imitation

PLANNER = stc.MultiscalePlanner(resolution=32)


def assert_on(device, *modules):
    assert {
        tensor.device for module in modules for tensor in module.state_dict().values() if tensor.is_floating_point()
    } == {device}


def settled_total(plant, controller, steps):
    run = stc.simulate(plant, controller, steps=steps, seed=0)
    assert run.late_error() < 0.05
    return [run.total()]


def the_device_itself(device, folder):
    here, there = torch.ones(2, dtype=torch.float64), torch.tensor([1.0, 2.0], dtype=torch.float64, device=device)
    assert (there @ there + here.sum()).item() == 7
    for mixed in (lambda: here + there, lambda: torch.cat([there, here]), lambda: here[there > 1]):
        with pytest.raises(RuntimeError, match="device"):
            mixed()
    with pytest.raises(TypeError):
        there.numpy()


def whole_life(device, folder, make_plant, task, **options):
    """Learn, plan, decide, distil, save and load. Return the total of each controller's run."""
    learner = stc.Learner(task, planner=PLANNER, seed=0, device=device, **options)
    learner.learn(make_plant(), episodes=2, steps=40, progress=False).save(folder / "learner.pt")
    small = learner.controller.distil(progress=False)
    small.save(folder / "small.pt")
    assert_on(device, learner.model, learner.controller, small)
    assert learner.forecast([task.setpoint], learner.transitions.inputs[:3]).mean.device == device

    totals = []
    for name, original in {"learner.pt": learner.controller, "small.pt": small}.items():
        there, here = (stc.Controller.load(folder / name, device=each) for each in (device, "cpu"))
        assert_on(device, there)
        runs = [stc.simulate(make_plant(), each, steps=40, seed=0) for each in (original, there, here)]
        assert runs[0].late_error() < 0.05
        totals.append(runs[0].total())
        for run in runs[1:]:
            torch.testing.assert_close(run.inputs, runs[0].inputs, rtol=1e-6, atol=1e-6)
        live = there.start()
        live(task.setpoint, setpoint=task.setpoint * 0.9)
        assert {part.device for part in live(task.setpoint * 1.06, elapsed=200)} == {device}
        assert live(task.setpoint * 1.1)[0].isfinite().all()
    small.export_c(folder, name="small")
    resumed = stc.Learner.load(folder / "learner.pt", device=device)
    assert len(resumed.learn(make_plant(), episodes=1, steps=5, progress=False).history) == 3
    return totals


def with_an_observer(device, folder):
    return whole_life(device, folder, Oven, Oven.task(max_hold=4, loss=0.1, delay=1), observer=True)


def with_windows_and_faults(device, folder):
    totals = whole_life(device, folder, Heater, heater_task(max_hold=8, wake=True, state_limits=[(-np.inf, 47)]))
    task = Oven.task(max_hold=8, wake=True, safe_input=[5])
    controller = stc.Learner(task, planner=PLANNER, observer=True, device=device).fit(oven_log(120)).controller
    for live, value in zip([controller.start() for _ in range(3)], (44, -127, np.nan), strict=True):
        with pytest.warns(stc.RunWarning, match="sensor fault"):
            stc.simulate(Faulty(Oven(), 30, 60, lambda _, value=value: value), live, steps=65, seed=0)
        assert (live.status, live.window[0].device) == ("ok", device)
    return totals


def pieces_for_many_plants(device, folder):
    task, readings = heater_task(max_hold=20, wake=True, segments=4, state_limits=[(0, 47)]), [[30.0], [44.0], [46.0]]
    fleets = [
        PLANNER.plan(stc.GPDynamics.fit(heater_data(30), device=each), task).start(plants=3) for each in (device, "cpu")
    ]
    for which in ([0, 1, 2], [2, 0, 1]):
        there, here = ([*fleet(torch.tensor(readings, device=device), which), *fleet.window] for fleet in fleets)
        assert {part.device for part in there} == {device}
        torch.testing.assert_close([part.cpu() for part in there], here, rtol=1e-6, atol=1e-4)


def the_model_and_the_other_controllers(device, folder):
    models = [stc.GPDynamics.fit(pendulum_data(60, noise=0.01), device=each) for each in (device, "cpu")]
    task, states = stc.plants.Pendulum().task(max_hold=3), uniform(0, 4, 2)
    makers = [
        lambda model: lambda states: vars(model.rollout(states, [0.3], 3)).values(),
        lambda model: lambda states: vars(model.rollout(states, [0.3], 2, tolerance=0)).values(),
        lambda model: stc.GridPlanner(state_points=5, input_points=3).plan(model, task),
        lambda model: stc.baselines.periodic_lqr(model, task, hold=2),
        lambda model: stc.baselines.self_triggered_lqr(model, task),
    ]
    for make in makers:
        there, here = (list(make(model)(states)) for model in models)
        assert {part.device for part in there} == {device}
        torch.testing.assert_close([part.cpu() for part in there], here, rtol=1e-6, atol=1e-6)
    controller = stc.baselines.periodic_lqr(models[0], task, hold=2)
    result = stc.evaluate(
        stc.plants.from_model(models[0]), controller, task, runs=2, steps=9, model=models[0], progress=False
    )
    assert result.coverage.min() > 0.5
    stc.plotting.plot_maps(controller, points=2)
    return [stc.simulate(stc.plants.Pendulum(), makers[2](models[0]), steps=10).total()]


def a_swing_up(device, folder):
    x, u = (uniform(0, 80, 3) * torch.tensor([np.pi, 3, 1.5])).split([2, 1], 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, pendulum_step(x, u)), angles=[0], device=device)
    task = stc.Task([(-np.pi, np.pi), (-3, 3)], [(-1.5, 1.5)], initial_state=[3, 0], angles=[0], max_hold=2)
    policy = PLANNER.quick_plan(model, task, None)
    assert isinstance(policy.reference, Reference)
    assert_on(device, policy)
    return settled_total(stc.plants.Pendulum(), policy, 50)


def two_inputs(device, folder):
    x, u = uniform(0, 30, 3).split([1, 2], 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, 1.05 * x + 0.2 * u.diff()), device=device)
    controller = PLANNER.plan(model, stc.Task([(-1, 1)], [(-1, 1)] * 2, max_hold=2, input_levels=[None, [-1, 0, 1]]))
    plant = stc.plants.from_numpy(lambda x, u: 1.05 * x + 0.2 * np.diff(u))
    assert stc.simulate(plant, controller, steps=20, initial_state=[0.5]).late_error() < 0.01
    assert stc.Learner(heater_task(max_hold=2), planner=PLANNER, device=device).fit(heater_data(30)).validate().trusted


def weather_a_fleet_and_a_change(device, folder):
    task = Shed.task(max_hold=8, wake=True, move_cost=1e-3)
    learner = stc.Learner(task, planner=PLANNER, observer=True, device=device).fit(shed_log(0.1, 150))
    run = stc.simulate(Shed(), learner.controller, steps=30, setpoint=np.linspace(45, 50, 20)[:, None], seed=0)
    assert run.late_error() < 0.05
    assert learner.validate().trusted
    options = {"runs": 3, "steps": 20, "region": [(44, 46)], "simulated": True, "progress": False}
    assert stc.evaluate(Shed(rows=1), learner.controller, task, **options).settled_share == 1

    learner = stc.Learner(heater_task(max_hold=8), planner=PLANNER, device=device).fit(
        sparse_log(Heater(noise=0.02), 40)
    )
    live = learner.controller.start()
    assert "drift" in serve(Scaled(Heater(), 1.6), live, 300)
    assert learner.adapt(live.log).adaptation.taken
    assert_on(device, learner.model, learner.controller)
    assert learner.controller.start(after=live)([45])[0].device == device


def a_band_a_budget_and_a_function(device, folder):
    model = stc.GPDynamics.fit(heater_data(30), device=device)
    options = {"band": [(40, 50)], "input_price": [1e-5], "message_budget": (4, 16), "wake": True, "max_hold": 8}
    controller = PLANNER.plan(model, heater_task(cost=lambda error: 0.01 * error.square().sum(-1), **options))
    for each in (controller, controller.distil(progress=False)):
        assert_on(device, each)
        run = stc.simulate(Heater(), each, steps=30, initial_state=[38], input_price=[[1e-5], [2e-5]])
        assert run.late_error() < 0.05


def equations_and_a_kernel(device, folder):
    code = {"prior_mean": NominalHeater(), "kernel": matern}
    learner = stc.Learner(heater_task(max_hold=4), planner=PLANNER, seed=0, device=device, **code)
    learner.learn(Heater(), episodes=1, steps=20, progress=False).save(folder / "learner.pt")
    loaded = stc.Learner.load(folder / "learner.pt", device=device, **code)
    small = loaded.controller.distil(progress=False)
    assert_on(device, loaded.model, loaded.controller, small)
    assert loaded.model.rollout([30], [50], 2).mean.device == device
    certificate = stc.certify(loaded.model, loaded.controller, confidence=0.01, steps=8, tolerance=2)
    assert certificate.share == 1
    return [*settled_total(stc.plants.from_model(loaded.model), small, 30), certificate.share]


def a_cost_with_a_tensor_in_it(device, folder):
    here, there = torch.tensor([0.01]), torch.tensor([0.01], device=device)
    for weight in (here, there):
        with pytest.raises(ValueError, match=r"Write w.to\(x\)") if device.type != "cpu" else nullcontext():
            stc.Learner(heater_task(cost=lambda error, w=weight: (w * error**2).sum(-1)), device=device)
        task = heater_task(max_hold=2, cost=lambda error, w=weight: (w.to(error) * error**2).sum(-1))
        controller = stc.Learner(task, planner=PLANNER, device=device).fit(heater_data(30)).controller
        total = settled_total(Heater(), controller, 40)
    return total


class NominalHeater(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("gain", torch.tensor([0.55], dtype=torch.float64))

    def forward(self, x, u):
        return x + 0.055 * (20 - x + self.gain * u)


CASES = [
    the_device_itself,
    with_an_observer,
    with_windows_and_faults,
    the_model_and_the_other_controllers,
    a_swing_up,
    two_inputs,
    weather_a_fleet_and_a_change,
    a_band_a_budget_and_a_function,
    equations_and_a_kernel,
    a_cost_with_a_tensor_in_it,
    pieces_for_many_plants,
]
COMPARED = {
    "Learning with an observer, distilling, saving": with_an_observer,
    "The same without one, and with windows": with_windows_and_faults,
    "A swing-up": a_swing_up,
    "A module as the prior, a kernel, `certify`": equations_and_a_kernel,
    "A cost with a tensor in it": a_cost_with_a_tensor_in_it,
    "`GridPlanner`": the_model_and_the_other_controllers,
}


def device_of(kind):
    return stand_in.install() if kind == stand_in.NAME else torch.device(kind, None if kind == "cpu" else 0)


def run(case, kind, folder):
    """Return its figures. It shortens distilling for the whole process."""
    warnings.simplefilter("ignore", stc.ConvergenceWarning)
    imitation.ROUNDS, imitation.SAMPLES_PER_STATE, imitation.MOST_STEPS, imitation.MORE_CHECKS = 1, 100, 24, 0
    return case(device_of(kind), Path(tempfile.mkdtemp(dir=folder)))


if __name__ == "__main__":
    kind, folder, *names = sys.argv[1:]
    for case in CASES:
        if case.__name__ in names:
            run(case, kind, folder)
