"""Orders with several pieces, with each option that changes an order."""

import json

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Faulty, Heater, Oven, heater_step, heater_task
from torch_stc._core import pieces
from torch_stc.control.order import Order
from torch_stc.control.rules.dwell import dwelling
from torch_stc.deployment.mqtt.dispatch import Dispatcher


def oven_controller(oven, segments=8, **changes):
    return QUICK.plan(oven.model, Oven.task(max_hold=60, message_cost=0.3, segments=segments, **changes))


def heater_controller(**changes):
    return QUICK.plan(heater_step, heater_task(**{"max_hold": 40, "segments": 8} | changes))


@pytest.fixture(scope="module")
def waking(oven):
    return oven_controller(oven, wake=True)


def changes(*tables):
    return int((torch.cat(tables, 1).diff(dim=0).nan_to_num(0) != 0).any(1).sum())


def test_a_table_of_pieces_gives_its_switches_back():
    random = np.random.default_rng(0)
    starts = np.sort(random.integers(0, 12, (50, 4)) * [0, 1, 1, 1])
    table = pieces.from_pieces(starts, random.normal(size=(50, 4, 2)))
    assert [set(each) | {0} for each in pieces.switches(table).tolist()] == list(map(set, starts.tolist()))


def test_one_message_makes_the_whole_manoeuvre_within_a_narrow_window(oven, waking):
    held, run = (stc.simulate(Oven(), each, steps=60) for each in (oven_controller(oven, 1, wake=True), waking))
    assert run.messages <= 2 < held.messages + 1
    assert run.total() < 0.95 * held.total()
    assert run.late_error() < 0.03
    assert run.thresholds[30:].diff().max() < 10
    assert torch.equal(run.windows, run.thresholds[run.message_steps])


def test_a_gain_that_is_poorly_known_is_no_reason_to_send_at_every_step(oven, monkeypatch):
    monkeypatch.setattr(oven.model.observer, "tolerance", 1.0)
    assert stc.simulate(Oven(), oven_controller(oven), steps=60).messages <= 3


@pytest.mark.parametrize(("segments", "wake"), [(2, True), (4, False), (16, True)])
def test_an_order_has_no_more_pieces_than_the_task_allows(oven, segments, wake):
    live = oven_controller(oven, segments, wake=wake).start()
    for reading, setpoint in ((20, 50), (48, 70), (66, 25)):
        inputs, _ = live([reading], setpoint=[setpoint])
        assert inputs.shape == live.window[0].shape == live.window[1].shape
        assert 0 < changes(inputs, *live.window) < segments


def test_the_filter_and_the_log_follow_the_pieces_through_lost_messages(oven):
    live = oven_controller(oven, loss=0.5).start()
    run = stc.simulate(Oven(), live, steps=150, setpoint=[[50]] * 55 + [[35]] * 50 + [[60]], seed=1)
    assert run.lost.any()
    assert torch.equal(live.log.inputs, run.inputs[: len(live.log)])
    assert (live.status, float(run.states[-1])) == ("ok", pytest.approx(60, abs=1))


def test_a_run_resumes_and_a_file_opens(waking, tmp_path):
    waking.save(tmp_path / "oven.pt")
    live, other = waking.start(), stc.Controller.load(tmp_path / "oven.pt").start()
    live([20.0])
    other.load_state_dict(live.state_dict())
    assert torch.equal(*(each([40.0], elapsed=12)[0] for each in (live, other)))


def test_the_service_sends_the_pieces_and_knows_which_one_a_lost_order_left_on(waking):
    service, live = Dispatcher(waking), waking.start()

    def rows(step, reading, **fields):
        order = json.loads(service.answer("a", json.dumps({"step": step, "reading": [reading], **fields}).encode()))
        assert "input" not in order
        return [piece["input"] for piece in order["pieces"] for _ in range(piece["steps"])]

    first, _, last = rows(0, 20.0), rows(10, 34.0), rows(30, 50.0, order=0)
    ordered = live([20.0])[0].tolist()
    live([34.0], elapsed=10)
    expected = live([50.0], elapsed=20, held=first[10:])[0].tolist()
    assert (first[: len(ordered)], last[: len(expected)]) == (ordered, expected)


def test_a_failed_sensor_gets_the_safe_input_alone(oven):
    plant = Faulty(Oven(), 5, 400, lambda _: np.nan)
    with pytest.warns(stc.RunWarning, match="sensor fault"):
        run = stc.simulate(plant, oven_controller(oven, safe_input=[10], wake=True), steps=350)
    assert run.faults[-1]
    assert run.inputs[-20:].unique().tolist() == [10]


def test_limits_hold_along_the_pieces():
    run = stc.simulate(Heater(), heater_controller(state_limits=[(0, 45.5)]), steps=60)
    assert run.breach() == 0
    assert run.late_error() < 0.03


def test_a_relay_gets_its_switching_times_under_a_tariff_and_keeps_min_hold():
    options = {"input_levels": [[0, 100]], "min_hold": 3, "band": [(40, 50)], "message_cost": 0.1, "wake": True}
    tariff = 1e-4 * (1 + np.arange(200)[:, None] // 30 % 2)
    plant = Heater(load=lambda step: -2.0 * (step % 37 == 0))
    held, run = (stc.simulate(plant, heater_controller(segments=k, **options), input_price=tariff) for k in (1, 8))
    switches = run.inputs[:, 0].diff().nonzero()[:, 0]
    assert run.inputs.unique().tolist() == [0, 100]
    assert switches.diff().min() >= 3
    assert run.messages < len(switches)
    assert run.total() < held.total()


def test_a_piece_that_waiting_leaves_no_room_for_gets_the_next_message():
    push_then_rest = Order.on_a_timer(np.array([[[100.0]] * 4 + [[0.0]]]), np.array([20]))
    order = dwelling(heater_task(segments=2, min_hold=3), push_then_rest, np.array([[0.0]]), np.array([1]))
    assert (order.inputs.ravel().tolist(), order.hold.tolist()) == ([0, 0, 100], [5])


def test_a_sweep_varies_the_pieces():
    task, options = heater_task(max_hold=20), {"episodes": 1, "steps": 30, "planner": QUICK, "progress": False}
    result = stc.sweep(Heater(), task, seeds=[0], vary={"segments": [1, 4]}, **options)
    assert result.controller(seed=0, segments=4).task.segments == 4
    assert result.to_pandas().total.is_monotonic_decreasing


def test_a_budget_is_kept_and_a_move_has_its_price():
    schedule = np.repeat([[45], [30], [60], [35]], 25, 0)
    free, priced = (
        stc.simulate(Heater(noise=0.05), heater_controller(message_budget=(2, 50), **more), setpoint=schedule)
        for more in ({}, {"move_cost": 0.05})
    )
    assert min((run.message_steps[2:] - run.message_steps[:-2]).min() for run in (free, priced)) >= 50
    assert priced.moves < free.moves


def test_a_policy_may_return_rows():
    run = stc.simulate(Heater(), lambda _: ([[10], [20], [30]], 4), steps=6)
    assert (run.inputs[:, 0].tolist(), run.messages) == ([10, 20, 30, 30, 10, 20], 2)


def test_what_holds_one_input_refuses_pieces(waking):
    with pytest.raises(ValueError, match="plan with segments=1"):
        waking.distil()
    with pytest.raises(ValueError, match="GridPlanner cannot plan with segments"):
        stc.GridPlanner().plan(heater_step, heater_task(segments=2))
    with pytest.raises(ValueError, match="both segments and min_hold"):
        heater_task(segments=2, min_hold=2, state_limits=[(0, 50)])
    with pytest.raises(ValueError, match="over the limit of 16"):
        heater_task(segments=17)


@pytest.mark.slow
def test_it_learns_and_is_validated_evaluated_and_certified():
    plant = stc.plants.Pendulum()
    learner = stc.Learner(plant.task(segments=4, max_hold=20), planner=QUICK, seed=0)
    controller = learner.learn(plant, episodes=3, progress=False).controller
    assert learner.validate().trusted
    assert stc.evaluate(plant, controller, learner.task, runs=8, region=[(-0.5, 0.5)] * 2, progress=False).settled.all()
    assert stc.certify(learner.model, controller).share > 0
