"""Disturbances, schedules and the price of moves, alone and with the other features."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.compiled import Compiled
from tests.helpers import QUICK, Heater, Oven, Shed, heater_data, heater_task, needs, shed_log, shed_series, total
from torch_stc.distillation import imitation

STEP_UP = np.repeat([45.0, 55.0], [50, 70])[:, None]


@pytest.fixture(params=["shed", "noisy_shed"])
def learner(request):
    return request.getfixturevalue(request.param)


def errors(run):
    return (run.states - (run.task.setpoint if run.setpoints is None else run.setpoints))[:, 0]


@pytest.mark.parametrize("air", [10, 20, 30])
def test_the_input_balances_the_disturbance(learner, air):
    live = learner.controller.start()
    for _ in range(3):
        input, _ = live([45], disturbances=[air])
    assert input.item() == pytest.approx((45 - air) / 0.6, abs=1.5)


def test_a_forecast_beats_the_present_value(shed):
    ahead, present = (stc.simulate(Shed(rows=rows), shed.controller, steps=240, seed=0) for rows in (60, 1))
    assert total(ahead) < 0.7 * total(present)
    assert errors(ahead).abs().max() < 1.5


def test_the_window_guards_against_a_wrong_forecast(noisy_shed):
    class Misled(Shed):
        def step(self, input):
            self.temperature -= 0.5 * (self.clock - self.first > 50)
            return super().step(input)

        def reset(self, state=None):
            reading = super().reset(state)
            self.first = self.clock
            return reading

    for seed in range(4):
        run = stc.simulate(Misled(noise=0.1), noisy_shed.controller, steps=120, seed=seed)
        # The timer may happen to end first, and the wake then follows that message.
        assert run.message_steps[run.message_steps > 50][0] < 57
        assert run.message_steps[run.early][0] > 50
        assert errors(run)[-20:].abs().max() < 1.5


def test_rows_stay_and_move_on(learner):
    air, once, always = Shed(rows=200), learner.controller.start(), learner.controller.start()
    air.reset()
    assert once([45], setpoint=STEP_UP, disturbances=air.disturbances) == always(
        [45], setpoint=STEP_UP, disturbances=air.disturbances
    )
    first = once([45.2], elapsed=20)
    second = always([45.2], elapsed=20, setpoint=STEP_UP[20:], disturbances=air.disturbances[20:])
    torch.testing.assert_close(first, second)


def test_it_starts_early_for_a_change_of_setpoint(learner):
    run = stc.simulate(Shed(), learner.controller, steps=120, setpoint=STEP_UP, seed=0)
    assert 47.5 < run.states[50] < 54
    assert errors(run)[:38].abs().max() < 1.5
    assert errors(run)[62:].abs().max() < 1.5


@pytest.mark.parametrize("name", ["heater", "oven"])
def test_a_ramp_is_followed_without_a_lag(name, oven):
    plant, model = (Oven(), oven.model) if name == "oven" else (Heater(), stc.GPDynamics.fit(heater_data()))
    controller, ramp = QUICK.plan(model, heater_task(max_hold=30)), np.linspace(20, 65, 200)[:, None]
    run = stc.simulate(plant, controller, steps=190, setpoint=ramp, seed=0)
    assert errors(run)[30:].mean().abs() < 0.3
    assert run.messages < 25


def test_at_rest_no_small_move_is_made(oven):
    free, priced = (
        stc.simulate(Oven(), QUICK.plan(oven.model, Oven.task(move_cost=price)), steps=400, seed=0)
        for price in (None, 0.05)
    )
    assert (free.inputs[100:].diff(dim=0) != 0).sum() > 20
    assert (priced.inputs[100:].diff(dim=0) != 0).sum() <= 2
    assert errors(priced)[100:].abs().max() < 1.5


def test_a_lasting_offset_is_worth_a_move_in_the_end(oven):
    controller = QUICK.plan(oven.model, Oven.task(move_cost=0.05))
    assert errors(stc.simulate(Oven(-4, 100), controller, steps=400, seed=0))[-50:].mean().abs() < 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"state_limits": [(15, 54)], "move_cost": 0.01},
        {"input_levels": [np.linspace(0, 100, 11)], "min_hold": 3},
        {"loss": 0.2, "delay": 3, "wake": True},
        {"max_hold": 1, "input_cost": stc.QuadraticCost([[1e-9]])},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_with_other_options(learner, changes):
    task, schedule = Shed.task(**changes), np.repeat([45.0, 52.0], 25)[:, None]
    run = stc.simulate(Shed(), QUICK.plan(learner.model, task), steps=60, setpoint=schedule, seed=0)
    assert errors(run)[35:].abs().max() < 2.5
    assert run.states[25] > 46.5
    assert run.breach() == 0
    assert torch.equal(task.admit(run.inputs), run.inputs)


def test_a_schedule_of_an_angle_may_cross_the_seam():
    x, u = (torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (80, 2))) * torch.tensor([3.1, 1])).split(1, 1)
    task = stc.Task([(-np.pi, np.pi)], [(-1, 1)], angles=[0], setpoint=[2.5], initial_state=[2.5], message_cost=0.002)
    controller = stc.Learner(task, planner=QUICK).fit(stc.Transitions(x, u, x + 0.1 * u)).controller
    plant = stc.plants.from_numpy(lambda x, u: (x + 0.1 * u + np.pi) % (2 * np.pi) - np.pi)
    turn = (np.linspace(2.5, 4.5, 80)[:, None] + np.pi) % (2 * np.pi) - np.pi
    assert stc.simulate(plant, controller, steps=70, setpoint=turn).late_error() < 0.03


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "first call needs disturbances"),
        ({"disturbances": [20, 20, 20]}, r"shape \(s, 1\)"),
        ({"disturbances": [[20], [np.nan]]}, "disturbances"),
        ({"disturbances": [20], "setpoint": [[45], [99]]}, r"setpoint\[1\]"),
    ],
)
def test_a_bad_call_names_its_cause_and_changes_nothing(noisy_shed, options, cause):
    live = noisy_shed.controller.start()
    with pytest.raises(ValueError, match=cause):
        live([45], **options)
    assert live([45], disturbances=[20]) == noisy_shed.controller.start()([45], disturbances=[20])


def test_a_plant_a_task_and_a_log_must_agree(shed, oven):
    with pytest.raises(TypeError, match="plant offers none"):
        stc.simulate(Heater(), shed.controller)
    with pytest.raises(ValueError, match="the task has none"):
        oven.controller.start()([45], disturbances=[20])
    with pytest.raises(ValueError, match="1 disturbances, but the task has 0"):
        stc.Learner(heater_task()).fit(shed_log())
    with pytest.raises(TypeError, match="follows the disturbances"):
        shed.controller([45])


def test_a_forecast_of_the_readings_uses_the_disturbances(learner):
    readings, inputs, air = shed_series(steps=400)[:, 340:]
    ahead = learner.forecast(readings[:20], inputs[:-1], disturbances=air[:-1])
    assert ahead.mean[:, 0].tolist() == pytest.approx(readings[20:], abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("observer", [False, True])
def test_episodes_take_the_plants_disturbances(observer):
    learner = stc.Learner(Shed.task(), planner=QUICK, observer=observer, seed=0)
    learner.learn(Shed(noise=0.1 * observer), episodes=2, progress=False)
    assert learner.transitions.disturbances.std() > 3
    evaluation = stc.evaluate(Shed(), learner.controller, learner.task, runs=2, region=[(40, 50)], progress=False)
    assert evaluation.settled_share == 1


def test_a_file_keeps_it_all(noisy_shed, tmp_path):
    noisy_shed.save(tmp_path / "shed.pt")
    loaded = stc.Learner.load(tmp_path / "shed.pt")
    assert torch.equal(loaded.transitions.disturbances, noisy_shed.transitions.disturbances)
    runs = [stc.simulate(Shed(), each.controller, steps=60, setpoint=STEP_UP, seed=0) for each in (noisy_shed, loaded)]
    assert torch.equal(runs[0].inputs, runs[1].inputs)


def with_the_present_air(live, plant):
    reading, messages, hold, steps, low, high = plant.reset(), [], 0, 0, -np.inf, np.inf
    for step in range(150):
        if steps >= hold or not low <= reading[0] <= high:
            input, hold = live(reading, elapsed=steps, disturbances=plant.disturbances[0])
            (low, high), steps = (float(end[0]) for end in live.window), 0
            messages.append([step, float(input[0]), int(hold)])
        reading, steps = plant.step(input), steps + 1
    return np.array(messages)


@needs("cc")
@pytest.mark.slow
def test_distilled_and_in_c_it_takes_the_present_value(learner, tmp_path, monkeypatch):
    monkeypatch.setattr(imitation, "ROUNDS", 2)
    task = Shed.task(wake=learner.task.wake, move_cost=0.002, disturbance_names=["air"])
    distilled = QUICK.plan(learner.model, task).distil()
    compiled = Compiled(distilled.export_c(tmp_path, name="shed"), "shed")
    python, c = (with_the_present_air(each.start(), Shed(noise=0.1)) for each in (distilled, compiled))
    np.testing.assert_allclose(c, python, atol=0.05)
    for air in (10, 30):
        assert distilled.start()([45], disturbances=[air])[0].item() == pytest.approx((45 - air) / 0.6, abs=2)
    with pytest.warns(stc.RunWarning, match="does not look ahead"):
        distilled.start()([45], disturbances=[20], setpoint=STEP_UP[40:])
