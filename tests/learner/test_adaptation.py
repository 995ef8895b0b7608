"""A plant that changes in service: the run notices it, and the learner adapts from the run's log."""

import copy

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Faulty, Heater, Oven, Shed, heater_data, heater_task, total
from torch_stc.control.run import log as run_log
from torch_stc.identification.change import Change
from torch_stc.learner import adaptation


class Scaled:
    """A plant whose input is scaled from a given step on."""

    def __init__(self, plant, gain, since=0):
        self.plant, self.gain, self.since = plant, gain, since

    def __getattr__(self, name):
        return getattr(self.plant, name)

    def reset(self, state=None):
        self.steps = 0
        return self.plant.reset(state)

    def step(self, input):
        self.steps += 1
        return self.plant.step([float(input[0]) * (self.gain if self.steps > self.since else 1)])


def serve(plant, live, steps=400, *, moves=8):
    """Return the status at each message, under a new setpoint every 50 steps."""
    setpoints, reading, statuses = 45 + moves * np.random.default_rng(0).uniform(-1, 1, 50), plant.reset([45]), []
    sent, hold, low, high = 0, 0, -np.inf, np.inf
    for step in range(steps):
        if step - sent >= hold or reading[0] < low or reading[0] > high:
            weather = getattr(plant, "disturbances", None)
            input, hold = live(reading, elapsed=step - sent, setpoint=[setpoints[step // 50]], disturbances=weather)
            sent, (low, high) = step, live.window
            statuses.append(live.status)
        reading = plant.step(input)
    return statuses


@pytest.fixture(scope="module")
def stronger(oven):
    """A run on an oven with 1.7 times the power, and its statuses."""
    live = oven.controller.start()
    return live, serve(Scaled(Oven(), 1.7), live)


@pytest.fixture(scope="module")
def adapted(oven, stronger):
    return copy.deepcopy(oven).adapt(stronger[0].log)


def test_a_changed_plant_is_noticed_and_adapted_to(oven, stronger, adapted):
    assert (stronger[1][0], stronger[1][-1]) == ("ok", "drift")
    assert adapted.adaptation.taken
    assert "1.7" in adapted.adaptation.summary or "1.6" in adapted.adaptation.summary
    with pytest.warns(stc.RunWarning, match="differs from its model"):
        before = stc.simulate(Scaled(Oven(), 1.7), oven.controller, steps=150, seed=0)
    after = stc.simulate(Scaled(Oven(), 1.7), adapted.controller, steps=150, seed=0)
    assert total(after) < 0.7 * total(before)
    assert set(serve(Scaled(Oven(), 1.7), adapted.controller.start(), 200)) == {"ok"}


def test_a_load_that_jumps_is_no_drift_and_no_change(oven):
    live, learner = oven.controller.start(), copy.deepcopy(oven)
    assert set(serve(Oven(-20, 170), live)) == {"ok"}
    controller = learner.controller
    assert learner.adapt(live.log).controller is controller
    assert "kept the old controller" in repr(learner.adaptation)


@pytest.mark.slow
def test_the_status_returns_when_the_plant_does(oven):
    statuses = serve(Scaled(Scaled(Oven(), 1.7), 1 / 1.7, 150), oven.controller.start(), 2000)
    assert "drift" in statuses
    assert statuses[-1] == "ok"


@pytest.mark.slow
@pytest.mark.parametrize(
    "alter",
    [lambda _: 44.0, lambda _: -127.0, lambda _: np.nan, lambda value: 44 + 0.1 * np.sin(1e4 * value)],
    ids=["stuck", "error code", "missing", "stuck with noise"],
)
@pytest.mark.filterwarnings("ignore::torch_stc.DataWarning")
def test_a_failed_sensor_changes_nothing(oven, alter):
    live, learner = oven.controller.start(), copy.deepcopy(oven)
    serve(Faulty(Oven(), 60, 999, alter), live, 300)
    assert not learner.adapt(live.log).adaptation.taken


def test_an_empty_log_gets_a_warning(oven):
    with pytest.warns(stc.DataWarning, match="only 0 sound readings"):
        assert not copy.deepcopy(oven).adapt(oven.controller.start().log).adaptation.taken
    with pytest.raises(RuntimeError, match="call learn or fit first"):
        stc.Learner(oven.task).adapt(oven.transitions)


@pytest.mark.slow
def test_the_change_is_found_where_it_began(oven):
    live = oven.controller.start()
    serve(Scaled(Oven(), 1.7, 300), live, 500)
    assert 170 < len(adaptation.examine(oven.model, oven.task, live.log).steps) < 270


@pytest.mark.slow
def test_a_change_that_is_over_is_not_taken(oven, stronger):
    live = oven.controller.start()
    serve(Oven(), live, 300)
    assert adaptation.examine(oven.model, oven.task, stronger[0].log + live.log).model is None


@pytest.mark.slow
def test_years_of_changes_keep_the_file_small(oven, tmp_path):
    learner, sizes = copy.deepcopy(oven), []
    for gain in (1.6, 1.0, 1.6, 1.0):
        live = learner.controller.start()
        serve(Scaled(Oven(), gain), live)
        assert learner.adapt(live.log).adaptation.taken
        learner.save(tmp_path / "oven.pt")
        learner, sizes = stc.Learner.load(tmp_path / "oven.pt"), [*sizes, (tmp_path / "oven.pt").stat().st_size]
    assert max(sizes) < 1.3 * sizes[0]
    again, first = (total(stc.simulate(Oven(), each.controller, seed=0)) for each in (learner, oven))
    assert again < 1.05 * first
    assert len(learner.learn(Oven(), episodes=1, progress=False).transitions) >= len(oven.transitions) + 100


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shed", "noisy_shed"])
def test_with_disturbances_windows_limits_and_a_delay(name, request):
    model = request.getfixturevalue(name).model
    task = Shed.task(wake=model.observer is not None, state_limits=[(15, 70)], max_hold=10, move_cost=1e-3)
    live = QUICK.plan(model, task).start()
    assert "drift" in serve(Scaled(Shed(noise=0.05), 1.7), live)
    found = adaptation.examine(model, task, live.log).model
    assert QUICK.plan(found, task).start()([45], disturbances=[20])[0].item() == pytest.approx(25 / 0.6 / 1.7, abs=2)


@pytest.mark.slow
def test_the_whole_state_and_a_delay():
    learner = stc.Learner(heater_task(delay=2), planner=QUICK).fit(heater_data())
    live = learner.controller.start()
    assert "drift" in serve(Scaled(Heater(delay=2), 1.5), live, 300)
    reached = learner.adapt(live.log).model.predict([40.0], [50.0]).mean
    assert reached.item() == pytest.approx(40 + 0.05 * (20 - 40 + 0.6 * 75), abs=0.03)


def test_a_changes_regressors_are_its_derivatives(model, task):
    change, state, input = Change(model, task), *torch.tensor([[0.3, -0.2, 0.4]], dtype=torch.float64).split(2, 1)
    logs = 1e-3 * torch.from_numpy(np.random.default_rng(0).normal(size=len(change.deviations)))
    step = model.reduced().at(state, input)
    moved = change.applied(logs, input.new_zeros(1)).reduced().mean(state, input) - step.mean
    torch.testing.assert_close(moved, change.regressors(state, input, step) @ logs, rtol=0.02, atol=1e-6)


def test_the_log_has_what_acted_and_only_the_newest_steps(oven, monkeypatch):
    late = QUICK.plan(oven.model, Oven.task(delay=1))
    live = late.start()
    first = live([45])[0].item()
    live([[45.5], [46]], elapsed=3)
    live([47], elapsed=2, held=[7])
    log = live.log
    np.testing.assert_array_equal(log.states[:, 0], [45, np.nan, 45.5, 46, np.nan])
    assert log.inputs[:, 0].tolist() == [0, first, first, first, 7]

    monkeypatch.setattr(run_log, "MOST_STEPS", 10)
    short = late.start()
    for step in range(100):
        short([45 + step / 64], elapsed=2, held=[step])
    assert short.log.next_states[1::2, 0].tolist() == [45 + step / 64 for step in range(95, 100)]
    assert short.log.inputs[:, 0].tolist() == [94, 95, 95, 96, 96, 97, 97, 98, 98, 99]


def test_a_new_controller_takes_over_without_a_bump(oven):
    plant, live = Oven(-15), oven.controller.start()
    reading = plant.reset([45])
    for _ in range(12):
        input, hold = live(reading, setpoint=[44])
        reading = [plant.step(input) for _ in range(hold)][-1]
    later = oven.controller.start(after=live)
    assert later(reading)[0].item() == pytest.approx(live(reading)[0].item(), abs=2)
    assert len(later.log) == len(live.log)
    with pytest.raises(ValueError, match="another delay"):
        QUICK.plan(oven.model, Oven.task(delay=1)).start(after=live)
