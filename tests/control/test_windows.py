"""Orders with a window: what the window holds, and what it gains."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, heater_data, heater_task, linear_data, total, uniform
from torch_stc.control.live import runs_of
from torch_stc.control.policies.receding.censoring import censored_normal
from torch_stc.estimation.filter import Filter
from torch_stc.estimation.silence import Striding, Window, legs, stretches


@pytest.fixture(scope="module")
def heater():
    return stc.GPDynamics.fit(heater_data())


def plan(model, **changes):
    return QUICK.plan(model, heater_task(**{"wake": True, "max_hold": 40, "message_cost": 0.1} | changes))


def jump(step):
    return 0.5 * (step >= 130)


@pytest.mark.parametrize("z", [0.1, 1.0, 2.5])
def test_censoring_matches_sampling(z):
    x = np.random.default_rng(0).normal(size=400_000)
    found = [float(each) for each in censored_normal(torch.tensor(z, dtype=torch.float64))]
    assert found == pytest.approx([np.mean(np.abs(x) < z), np.minimum(x**2, z**2).mean()], abs=4e-3)


@pytest.mark.parametrize(("steps", "lag"), [(0, 0), (1, 3), (100, 0), (100, 7), (1000, 2)])
def test_stretches_cover_a_silence_and_never_span_two_inputs(steps, lag):
    found = list(stretches(steps, lag))
    assert [step for start, end in found for step in range(start, end)] == list(range(steps))
    assert all(end - start <= max(1, (start - lag) / 2) for start, end in found)
    assert len(found) <= lag + 21


def test_a_timer_watches_nothing(controller):
    live = controller.start()
    live([0.5, 0.0])
    assert [end.tolist() for end in live.window] == [[-np.inf] * 2, [np.inf] * 2]
    assert live.status == "ok"


def test_the_window_holds_the_predicted_path_and_little_more(heater):
    live, plant = plan(heater).start(), Heater()
    input, hold = live(plant.reset([44.0]))
    path = [44.0] + [plant.step(input)[0] for _ in range(hold)]
    low, high = map(float, live.window)
    assert min(path) - low == pytest.approx(high - max(path), abs=0.01)
    assert 0.5 < high - max(path) < 4


@pytest.mark.parametrize(("start", "input", "side"), [(16.0, 100, 0), (84.0, 0, 1)])
def test_at_a_bound_the_window_is_open_on_the_side_that_changes_no_order(heater, start, input, side):
    live, plant = plan(heater).start(), Heater()
    ordered, hold = live(plant.reset([start]))
    end = [plant.step(ordered)[0] for _ in range(hold)][-1]
    assert ordered.item() == input
    assert live.window[side].isinf()
    assert min(end, 45) - 4 < live.window[1 - side] < max(end, 45) + 4


def test_the_margin_grows_with_the_root_of_the_price(heater):
    cheap, dear = (float(plan(heater, message_cost=price).window_rule.margin) for price in (0.01, 0.16))
    assert dear / cheap == pytest.approx(4, rel=0.1)


def test_the_window_is_in_the_plants_units(heater):
    data = heater.transitions
    scaled = stc.GPDynamics.fit(stc.Transitions(1e3 * data.states, data.inputs, 1e3 * data.next_states))
    task = stc.Task([(15e3, 85e3)], [(0, 100)], setpoint=[45e3], max_hold=40, wake=True)
    ours, theirs = plan(heater).start(), QUICK.plan(scaled, task).start()
    ours([45.0]), theirs([45e3])
    torch.testing.assert_close(1e3 * torch.cat(ours.window), torch.cat(theirs.window), rtol=1e-3, atol=0)


def test_without_an_observer_a_load_wakes_the_node_and_leaves_no_offset(heater):
    woken, timed = (stc.simulate(Heater(load=jump), plan(heater, wake=wake), steps=400) for wake in (True, False))
    assert 130 < woken.message_steps[woken.early][0] < 140
    assert woken.late_error() < 0.01 < 0.1 < timed.late_error()
    assert woken.messages <= timed.messages + 3


def test_with_an_observer_it_beats_the_timer_and_noise_seldom_wakes_it(oven, waking_oven):
    timer = QUICK.plan(oven.model, replace(waking_oven.task, wake=False))
    runs = [stc.simulate(Oven(25, since=150), each, steps=400, seed=0) for each in (waking_oven, timer)]
    assert total(runs[0]) < 0.95 * total(runs[1])
    assert not runs[0].early[(runs[0].message_steps > 50) & (runs[0].message_steps <= 150)].any()
    assert abs(float(runs[0].states[-50:].mean()) - 50) < 0.3


@pytest.mark.parametrize("link", [{}, {"min_hold": 6}, {"loss": 0.4, "delay": 2}, {"input_levels": [[0, 30, 60, 100]]}])
def test_a_run_sends_exactly_when_the_hold_or_the_window_says(heater, link):
    controller = plan(heater, **link)
    plant = Heater(load=lambda step: 0.8 * (-1) ** (step // 45), noise=0.05)
    run = stc.simulate(plant, controller, steps=250, seed=1)
    assert run.early.sum() >= 4
    steps = [*run.message_steps.tolist(), len(run.inputs)]
    for first, last, hold, window, lost in zip(steps, steps[1:-1], run.holds, run.windows, run.lost, strict=False):
        outside = Window(*window.T).outside(run.states[first:]).any(1)
        wakes = [step for step in outside.nonzero()[:, 0].tolist() if step >= controller.task.min_hold]
        assert last - first == (1 if lost else min([hold, *wakes]))
    assert run.to_pandas().early.sum() == run.early.sum()


@pytest.mark.slow
@pytest.mark.parametrize("holds", [{"max_hold": 1}, {"min_hold": 8, "max_hold": 8}, {"max_hold": 300}])
def test_both_ends_of_the_holds(heater, holds):
    run = stc.simulate(Heater(load=jump), plan(heater, **holds), steps=220)
    assert run.late_error() < 0.08


@pytest.mark.slow
def test_a_window_guards_a_limit(heater, oven):
    limited = {"state_limits": [(-np.inf, 46.5)], "message_cost": 1.0}
    woken, timed = (
        stc.simulate(Heater(load=jump), plan(heater, wake=wake, **limited), steps=300) for wake in (True, False)
    )
    assert woken.breach() == 0 < 0.05 < timed.breach()
    guarded = QUICK.plan(oven.model, Oven.task(wake=True, max_hold=40, message_cost=1.0, state_limits=[(0, 53)]))
    assert stc.simulate(Oven(12, since=130), guarded, steps=250, seed=0).breach() <= 0.005


def test_silence_narrows_the_belief_about_a_jump(waking_oven):
    filter, fifty = Filter(waking_oven.predictor(), ()), torch.tensor([[50.0]], dtype=torch.float64)
    unheard = filter.advance(filter.read(filter.start(1), fifty)[0], fifty, 60)
    expected = filter.expected(unheard)[0]
    silent = filter.read_silence(unheard, Window(expected.numpy() - 0.5, expected.numpy() + 0.5))
    torch.testing.assert_close(filter.expected(silent)[0], expected, atol=0.05, rtol=0)
    assert filter.belief(silent).covariance[0, -1, -1] < 0.5 * filter.belief(unheard).covariance[0, -1, -1]


def test_a_run_learns_how_large_the_jumps_are(waking_oven):
    variances, filter = [], Filter(waking_oven.predictor(), ())
    for size in (1.0, 12.0):
        plant, held = Oven(), torch.tensor([[50.0]], dtype=torch.float64)
        modes, _ = filter.read(filter.start(1), held.new_tensor([plant.reset()]))
        for message in range(60):
            plant.load = size * (-1) ** (message // 5)
            for _ in range(15):
                reading = plant.step(held[0])
            modes, _ = filter.read(filter.advance(modes, held, 15), held.new_tensor([reading]))
        variances.append(float(filter.expected(filter.advance(modes, held, 500))[1].max()))
    assert variances[1] > 1.5 * variances[0]


def test_a_model_that_is_linearised_once_stops_only_where_the_silence_is_evidence():
    fine, coarse = (legs(Striding(3, spacing, False, True), 40, 40, True) for spacing in (0.0, np.inf))
    fine_evidence, coarse_evidence = (table[table[:, 2] > 0, :2].sum(1).tolist() for table in (fine, coarse))
    assert coarse_evidence == fine_evidence
    assert coarse[:, :2].sum(1).tolist() == [3, *fine_evidence, 40]


def test_stretches_agree_with_single_steps_on_a_linear_plant():
    model = stc.GPDynamics.fit(linear_data([[0.9, 0.2], [-0.1, 0.95]], [[0.0], [0.1]]))
    controller = stc.baselines.send_on_delta(model, stc.Task([(-1, 1)] * 2, [(-1, 1)], max_hold=50), delta=0.1)
    state, input, live = uniform(0, 1, 2), uniform(1, 1, 1), controller.start()
    live(state)
    runs, exact = runs_of(live), model.rollout(state, input, 37)
    tracker, forecast = runs.runtime.tracker, runs.state.outlook.disturbances
    path = tracker.path(runs.state.estimate, input.numpy()[:, None], np.array([37]), forecast)
    torch.testing.assert_close(path[:, 1:], exact.mean, atol=1e-5, rtol=0)
    live([np.nan] * 2, elapsed=37, held=input[0])
    torch.testing.assert_close(
        tracker.belief(runs.state.estimate, forecast).state, exact.mean[:, -1], atol=1e-5, rtol=0
    )


def test_an_angle_is_watched_on_its_own_turn_unless_it_rests_on_the_seam(model, task):
    live = stc.Learner(replace(task, wake=True, angles=[0]), planner=QUICK).fit(model.transitions).controller.start()
    live([0.1 + 2 * np.pi, 0.0])
    assert 2 * np.pi - 1 < live.window[0][0] < 0.1 + 2 * np.pi < live.window[1][0] < 2 * np.pi + 1

    data = model.transitions
    turned = stc.Transitions(
        *(part + torch.tensor([np.pi, 0][: part.shape[1]]) * (part.shape[1] > 1) for part in data.tables)
    )
    bounds = [(np.pi - 1.5, np.pi + 1.5), (-1.5, 1.5)]
    task = stc.Task(bounds, task.input_bounds, setpoint=[np.pi, 0], angles=[0], wake=True)
    with pytest.warns(stc.RunWarning, match="no window watches state 0"):
        live = QUICK.plan(stc.GPDynamics.fit(turned), task).start()
    live([np.pi, 0.0])
    assert live.window[1].isfinite().tolist() == [False, True]


def test_a_new_setpoint_moves_the_window(waking_oven):
    live = waking_oven.start()
    run = stc.simulate(Oven(), live, steps=100, seed=0)
    before = live.window
    live(run.states[-1], elapsed=100 - int(run.message_steps[-1]), setpoint=[53])
    assert live.window[1] > before[1] + 2
    assert float(live.window[0]) == pytest.approx(float(before[0]), abs=0.5)


def test_saved_files_and_state_dicts_keep_the_window(heater, tmp_path):
    controller, other = plan(heater, safe_input=[10]), plan(heater, wake=False)
    controller.save(tmp_path / "controller.pt")
    other.load_state_dict(controller.state_dict())
    runs = [
        stc.simulate(Heater(load=jump), each, steps=200)
        for each in (controller, stc.Controller.load(tmp_path / "controller.pt"), other)
    ]
    assert all(torch.equal(run.windows, runs[0].windows) and torch.equal(run.inputs, runs[0].inputs) for run in runs)
    assert other.task.safe_input.tolist() == [10]


@pytest.mark.slow
def test_learning_evaluating_and_sweeping_imitate_the_node():
    plant, task = Heater(noise=0.05, load=jump), heater_task(wake=True, max_hold=40)
    result = stc.sweep(
        Heater(load=jump), task, message_costs=[0.1], seeds=[0], episodes=2, steps=160, planner=QUICK, progress=False
    )
    controller = result.controller(0.1, seed=0)
    assert result.records[0]["messages"] == stc.simulate(Heater(load=jump), controller, steps=160).messages
    evaluation = stc.evaluate(plant, controller, task, runs=2, steps=200, progress=False)
    assert all(run.early.any() for run in evaluation.runs)


def test_what_cannot_keep_a_window_says_so(heater):
    with pytest.raises(ValueError, match="GridPlanner cannot plan with wake"):
        stc.GridPlanner().plan(heater, heater_task(wake=True))
    with pytest.warns(stc.RunWarning, match="count on a window"):
        plan(heater)([45.0])
    with pytest.raises(TypeError, match="wake must be True or False"):
        heater_task(wake=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")
def test_the_window_of_a_distilled_copy_does_not_excuse_a_forecast_that_its_input_ignores(noisy_shed):
    small, cold_front = noisy_shed.controller.distil(), [[20.0]] + [[5.0]] * 40
    steady, warned = small.start(), small.start()
    assert steady([45.0], disturbances=cold_front[:1]) == warned([45.0], disturbances=cold_front)
    assert steady.window == warned.window
