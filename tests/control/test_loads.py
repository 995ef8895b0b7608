"""Loads that come in service, and inputs that work against each other."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.compiled import Compiled
from tests.helpers import QUICK, Heater, Oven, drive, heater_data, heater_task, needs, uniform
from torch_stc._core.rows import Rows
from torch_stc.control.live import runs_of
from torch_stc.planning.multiscale.planner import FIRST_DRIFT

LIMITED = {"state_limits": [(-np.inf, 47)]}


def warming(step):
    return 0.5 * (step >= 105)


@pytest.fixture(scope="module")
def limited():
    return QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(**LIMITED))


def test_past_a_limit_the_plant_returns_and_stays(limited):
    temperatures = stc.simulate(Heater(load=warming), limited, steps=400).states[:, 0]
    assert temperatures.max() > 47
    assert temperatures[125:].max() < 47
    assert temperatures[-1] == pytest.approx(45, abs=0.05)


def test_inside_the_limits_a_run_is_the_controller(limited):
    live = limited.start()
    for state in ([20.0], [46.0], [30.0]):
        assert all(map(torch.equal, live(state), limited(state)))


@needs("cc")
@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.slow
def test_c_follows_that_load_too(delay, tmp_path):
    small = QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(delay=delay, **LIMITED)).distil()
    compiled = Compiled(small.export_c(tmp_path, name="heater"), "heater")
    (temperatures, python), (_, c) = (
        drive(Heater(load=warming, delay=delay), each.start(), 200) for each in (small, compiled)
    )
    np.testing.assert_allclose(c, python, atol=0.02)
    assert temperatures[140:].max() < 47


def test_a_change_of_load_passes_a_limit_by_no_more_than_the_documented_margin(oven):
    change, hold = 10.0, oven.task.max_hold + oven.observer.dead_time
    controller = QUICK.plan(oven.model, Oven.task(state_limits=[(-np.inf, 51)]))
    # The plant's own answer to that change, at its peak if the input undoes it after the longest hold.
    plant = Oven()
    plant.NOISE, _ = 0.0, plant.reset()
    margin = max(plant.step([change * (step < 2 * hold)])[0] for step in range(4 * hold)) - 20

    plant, live, peak = Oven(-change), controller.start(), 0.0
    readings, step = [plant.reset()], 0
    while step < 200:
        input, hold = live(readings[-1])
        for _ in range(hold):
            plant.load, step = -change * (step < 123), step + 1
            readings.append(plant.step(input))
            peak = max(peak, plant.sensor * (step > 123))
    assert 51 < peak < 50 + margin


@pytest.fixture(scope="module")
def patient(oven):
    return QUICK.plan(oven.model, Oven.task(max_hold=60))


def serve(controller, loads):
    """Return the holds of a run, whose load is redrawn from ``loads`` every 100 steps."""
    plant, live, holds = Oven(), controller.start(), []
    reading = plant.reset([50])
    while sum(holds) < 100 * len(loads):
        input, hold = live(reading)
        for step in range(sum(holds), sum(holds) + hold):
            plant.load = loads[min(step // 100, len(loads) - 1)]
            reading = plant.step(input)
        holds.append(int(hold))
    runs = runs_of(live)
    return holds, float(runs.runtime.tracker.filter.belief(runs.state.estimate.filter).drift)


def test_it_learns_how_far_the_load_moves(patient):
    loads = 20 * uniform(0, 10).numpy()
    (still, little), (moving, much) = serve(patient, 0 * loads), serve(patient, loads)
    true_drift = np.sqrt(np.sum(np.diff(loads, prepend=0) ** 2) / 1000) / 50
    # The first guess counts for 400 steps, beside 1,000 without a load.
    assert little < 1.1 * FIRST_DRIFT * np.sqrt(400 / 1400)
    assert 0.5 * true_drift < much < 1.5 * true_drift
    assert np.median(still[-8:]) == 60
    assert np.median(moving[-8:]) <= 40


@pytest.mark.slow
@needs("cc")
def test_so_do_a_distilled_controller_and_its_c(patient, tmp_path):
    small, loads = patient.distil(), 20 * uniform(0, 10).numpy()
    assert np.median(serve(small, 0 * loads)[0][-8:]) == 60
    assert np.median(serve(small, loads)[0][-8:]) <= 40
    compiled = Compiled(small.export_c(tmp_path, name="oven"), "oven")

    def jumping(step, reading):
        return reading + 3 * np.sin(step / 30)

    python, c = (drive(Oven(), each.start(), 500, alter=jumping)[1] for each in (small, compiled))
    np.testing.assert_allclose(c, python, atol=0.05)


@pytest.mark.parametrize("elapsed", [43, 200, 1000])
def test_a_long_silence_is_passed_at_once_with_the_same_result(oven, elapsed):
    at_once, stepped = oven.controller.start(), oven.controller.start()
    input, _ = at_once([45.0])
    stepped([45.0])
    runs = runs_of(stepped)
    estimate, queue = runs.state.estimate, Rows.queued(runs.state.estimate.on_the_way, input[None, None])
    for step in range(elapsed - 1):
        estimate = estimate._replace(filter=runs.runtime.tracker.filter.advance(estimate.filter, queue.at(step)))
    runs.state = runs.state._replace(estimate=estimate._replace(on_the_way=queue.span(elapsed - 1, Oven.DEAD_TIME)))
    torch.testing.assert_close(at_once([58.0], elapsed=elapsed), stepped([58.0], elapsed=1), atol=0.01, rtol=0)


@pytest.mark.parametrize(("setpoint", "expected"), [(45, [41.67, 0]), (16, [0, 6.67])])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_heater_and_a_cooler_rest_nearest_to_idle(setpoint, expected, noise):
    def step(x, u):
        return x + 0.05 * (20 - x + 0.6 * u[..., :1] - 0.6 * u[..., 1:])

    x, u = (50 + uniform(0, 200, 3) * torch.tensor([35, 50, 50])).split([1, 2], 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, step(x, u) + noise * uniform(1, 200, 1)))
    controller = QUICK.plan(model, heater_task(input_bounds=[(0, 100)] * 2, setpoint=[setpoint]))
    run = stc.simulate(stc.plants.from_numpy(step), controller)
    assert run.inputs[-1].tolist() == pytest.approx(expected, abs=0.2)
    assert run.states[-1].item() == pytest.approx(setpoint, abs=0.05)
