"""``Learner.validate``: its figures against the true plant, its verdict, and the warnings that go with it."""

import copy
import warnings
from pathlib import Path

import numpy as np
import pytest

import torch_stc as stc
from experiments.support import spoiling
from tests.helpers import QUICK, Oven, OwnPlanner, heater_data, heater_task, oven_log, pendulum_data
from tests.learner.test_adaptation import Scaled, serve
from torch_stc.validation import forecasts, verdict


def figure(validation, measure, of):
    table = validation.to_pandas()
    return table[(table.measure == measure) & (table.of == of)].iloc[-1]


@pytest.fixture(scope="module")
def page(oven):
    return oven.validate()


def test_a_sound_log_is_trusted_and_the_page_has_the_plants_figures(page):
    assert (page.trusted, page.reasons) == (True, [])
    gain, settling = figure(page, "gain", "input_0"), figure(page, "steps to settle", "input_0")
    plant = Oven()
    plant.reset()
    rise = np.array([plant.step([100]) and plant.sensor for _ in range(100)]) - 20
    assert gain.low < 0.6 < gain.high < 1.1 * gain.low
    assert settling.value == pytest.approx(1 + np.argmax(rise > 0.95 * 60), abs=2)
    assert figure(page, "spectral radius", "model").value == pytest.approx(0.92, abs=0.005)
    ours, arx, same = (figure(page, "forecast error", name).value for name in ("model", "ARX", "no change"))
    assert ours < 1.5 * arx < same / 5
    assert all(words in str(page) for words in ("held-out", "is stable", "not reached", "Verdict: trusted"))


def test_the_messages_to_expect_are_those_of_a_run(oven, page):
    run = stc.simulate(Oven(), oven.controller, initial_state=[50], steps=300, seed=0)
    assert figure(page, "messages in 100 steps", "controller").value == pytest.approx(run.messages / 3, rel=0.25)
    assert figure(page, "messages in 100 steps", "data").value == pytest.approx(100 / 7.5, rel=0.25)


@pytest.mark.parametrize(
    "spoil",
    [
        spoiling.another_plants_inputs,
        spoiling.inputs_logged_early,
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (
                spoiling.rows_shuffled,
                spoiling.wires_swapped_halfway,
                spoiling.units_change_halfway,
                spoiling.sensor_freezes,
            )
        ),
    ],
)
def test_a_spoiled_log_is_not_trusted_and_fit_warns_of_each_reason(spoil):
    log = oven_log(300)
    readings, inputs = spoil(log.states.numpy(), log.inputs.numpy() - 50, np.random.default_rng(0))
    learner = stc.Learner(Oven.task(), planner=QUICK, observer=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        learner.fit(stc.Transitions.from_series(readings.copy(), inputs + 50))
    validation = learner.validate()
    assert not validation.trusted
    assert set(validation.reasons) <= {str(each.message) for each in caught}
    assert "do not trust" in str(validation)


@pytest.mark.slow
def test_a_given_log_is_judged(oven):
    assert oven.validate(oven_log(seed=1)).trusted
    log = oven_log(seed=1)
    weaker = oven.validate(log.changed(inputs=50 + 2 * (log.inputs - 50)))
    assert not weaker.trusted
    assert "the given log" in str(weaker)
    with pytest.raises(ValueError, match="the log"):
        oven.validate(pendulum_data(10))
    with pytest.raises(RuntimeError, match="call learn or fit first"):
        stc.Learner(oven.task).validate()


@pytest.mark.parametrize("gain", [1, 0.5, 2, 3])
def test_a_log_with_another_gain_is_not_trusted_without_an_observer(gain):
    def log(gain, seed):
        random, readings = np.random.default_rng(seed), [30.0]
        powers = random.uniform(0, 30, 25).repeat(8)
        for power in powers:
            readings.append(0.95 * readings[-1] + 1 + 0.03 * gain * power + 0.02 * random.normal())
        return stc.Transitions.from_series(np.c_[readings], np.c_[powers])

    page = stc.Learner(heater_task(setpoint=[30]), planner=QUICK).fit(log(1, 0)).validate(log(gain, 1))
    assert page.trusted == (gain == 1)


def test_held_out_forecasts_have_not_seen_their_readings():
    """With ten noisy points, a model is much better on those that it was given."""
    learner = stc.Learner(stc.plants.Pendulum().task(), planner=QUICK)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        learner.fit(data := pendulum_data(10, noise=0.01))
    held_out, seen = (
        figure(each, "forecast error", "model").value for each in (learner.validate(), learner.validate(data))
    )
    assert held_out > 1.3 * seen


def test_arx_forecasts_a_linear_plant_exactly(shed):
    found = shed.validate()._evidence.forecasts
    assert np.nanmax(np.abs(found.misses[forecasts.ARX])) < 1e-4
    assert figure(shed.validate(), "gain", "disturbance_0").value == pytest.approx(1, abs=0.01)


def test_the_planners_concerns_are_reasons_and_survive_saving(tmp_path):
    with pytest.warns(stc.SetpointWarning):
        learner = stc.Learner(heater_task(setpoint=[84], input_bounds=[(0, 60)]), planner=QUICK).fit(heater_data())
    learner.save(tmp_path / "heater.pt")
    validation = stc.Learner.load(tmp_path / "heater.pt").validate()
    assert any("holds the setpoint" in reason for reason in validation.reasons)
    assert str(validation) == str(learner.validate())


def test_a_plan_that_fails_on_the_draws_is_not_trusted(oven):
    learner = copy.deepcopy(oven)
    learner.model.uncertainty.draws[::3, :, 2] += 5 * oven.model.linearise([50], [50])[1][:, 0] * 50
    learner.model.uncertainty.dead_times[::3] = 10
    (reason,) = verdict._of_the_plan(learner.validate()._evidence)
    assert "plants that the data leave possible" in str(reason)


@pytest.mark.parametrize("planner", [stc.GridPlanner(state_points=7), OwnPlanner()], ids=["grid", "own"])
def test_an_unstable_plant_with_another_planner(planner, task):
    validation = stc.Learner(task, planner=planner).fit(pendulum_data(60)).validate()
    assert "is unstable" in str(validation)
    assert figure(validation, "steps to settle", "input_0").value == np.inf
    assert len(validation.plot().axes) == 6


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, 10))
def test_every_older_learner_gets_a_page(version):
    validation = stc.Learner.load(Path(__file__).parents[1] / "data" / f"v{version}" / "learner.pt").validate()
    assert "Verdict" in str(validation)
    assert validation.plot().axes


@pytest.mark.slow
def test_an_adapted_learner_is_judged_on_the_steps_since_the_change(oven):
    live = oven.controller.start()
    serve(Scaled(Oven(), 1.7), live)
    validation = copy.deepcopy(oven).adapt(live.log).validate()
    assert "flatters" in str(validation)
    assert figure(validation, "gain", "input_0").value == pytest.approx(1.7 * 0.6, rel=0.1)


def test_names_stay_text_in_the_picture():
    task = heater_task(state_names=["$x^{2$"], input_names=["_watts $"])
    picture = stc.Learner(task, planner=QUICK).fit(heater_data()).validate().plot()
    picture.canvas.draw()
    assert picture.axes[0].get_ylabel() == "$x^{2$"
