import json
import re

import pytest
import torch

import torch_stc as stc
from tests.helpers import Oven
from torch_stc.deployment.mqtt.csv_log import CsvLog
from torch_stc.deployment.mqtt.dispatch import Dispatcher


def ask(dispatcher, step, reading, plant="a", **fields):
    order = dispatcher.answer(plant, json.dumps({"step": step, "reading": reading, **fields}).encode())
    return order and json.loads(order)


def as_order(step, decision):
    return {"step": step, "input": decision[0].tolist(), "hold": int(decision[1]), "status": "ok"}


@pytest.fixture
def pair(distilled_oven):
    return Dispatcher(distilled_oven), distilled_oven.start()


def test_steps_give_elapsed_and_a_setpoint_stays(pair):
    dispatcher, live = pair
    assert ask(dispatcher, 0, [45]) == as_order(0, live([45]))
    assert ask(dispatcher, 7, [47], setpoint=[48]) == as_order(7, live([47], elapsed=7, setpoint=[48]))
    assert ask(dispatcher, 9, [[47.2], [47.5]]) == as_order(9, live([[47.2], [47.5]], elapsed=2))


def test_repeats_get_the_same_order_and_stale_readings_none(pair):
    dispatcher, live = pair
    first, second = ask(dispatcher, 0, [45]), ask(dispatcher, 5, [46])
    assert ask(dispatcher, 5, [46]) == second
    assert ask(dispatcher, 3, [45.5]) is None
    live([45]), live([46], elapsed=5)
    assert ask(dispatcher, 10, [48]) == as_order(10, live([48], elapsed=5))
    assert ask(dispatcher, 0, [45]) == first


def test_a_lost_order_does_not_mislead_the_filter(pair):
    dispatcher, live = pair
    first, _ = ask(dispatcher, 0, [45]), ask(dispatcher, 5, [46])
    live([45]), live([46], elapsed=5)
    assert ask(dispatcher, 12, [49], order=0) == as_order(12, live([49], elapsed=7, held=first["input"]))


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\xff\xfe",
        b"[1]",
        b"[" * 100_000,
        b'{"step": 5}',
        b'{"step": 5, "reading": [NaN]}',
        b'{"step": 5, "reading": [1e999]}',
        b'{"step": 5, "reading": [' + b"9" * 5000 + b"]}",
        b'{"step": 5, "reading": ["1"]}',
        b'{"step": 5, "reading": [1, 2]}',
        b'{"step": 5.5, "reading": [1]}',
        b'{"step": true, "reading": [1]}',
        b'{"step": -1, "reading": [1]}',
        b'{"step": 0, "reading": [1], "setpoint": [1e999]}',
        b'{"step": 5, "reading": [1]}' + b" " * 300_000,
    ],
    ids=lambda payload: str(payload[:50]),
)
def test_a_bad_payload_is_logged_and_changes_nothing(pair, payload, caplog):
    dispatcher, live = pair
    ask(dispatcher, 0, [45]), live([45])
    assert dispatcher.answer("a", payload) is None
    assert "skipped a reading of 'a'" in caplog.text
    assert ask(dispatcher, 5, [46]) == as_order(5, live([46], elapsed=5))


def test_plants_are_limited_and_a_long_silence_starts_afresh(distilled_oven, caplog):
    dispatcher = Dispatcher(distilled_oven, 2)
    assert [ask(dispatcher, 0, [45], plant) is None for plant in "abca"] == [False, False, True, False]
    assert "--max-plants" in caplog.text
    assert ask(dispatcher, 10**15, [45])["input"] == ask(dispatcher, 0, [45])["input"]


@pytest.mark.filterwarnings("ignore::torch_stc.DataWarning")
def test_the_journal_gives_back_what_buffering_plants_did(distilled_oven, tmp_path):
    dispatcher = Dispatcher(distilled_oven, csv_log=tmp_path / "field.csv")
    plants = {"=1+1": Oven(), 'b,"c"': Oven(-10)}
    unsent, rows = {name: [plant.reset()] for name, plant in plants.items()}, {name: [] for name in plants}
    for _ in range(5):
        for name, plant in plants.items():
            order, last = ask(dispatcher, len(rows[name]), unsent[name], name), unsent[name][-1]
            unsent[name] = [plant.step(order["input"]) for _ in range(order["hold"])]
            rows[name] += [[*x, *order["input"], *y] for x, y in zip([last, *unsent[name]], unsent[name], strict=False)]
    for name in plants:
        ask(dispatcher, len(rows[name]), unsent[name], name)
    dispatcher.close()
    log = stc.Transitions.read_csv(
        tmp_path / "field.csv", states=["reading_0"], inputs=["input_0"], time="step", episode="run"
    )
    assert torch.cat([log.states, log.inputs, log.next_states], 1).tolist() == sum(rows.values(), [])


def test_the_journal_keeps_another_file(task, tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    with pytest.raises(ValueError, match="so it is kept"):
        CsvLog(tmp_path / "notes.csv", task)
    assert (tmp_path / "notes.csv").read_text() == "mine"


def test_a_node_that_counts_from_1_again_is_soon_served_with_its_setpoint(pair):
    dispatcher, live = pair
    ask(dispatcher, 5000, [45], setpoint=[60])
    assert [ask(dispatcher, step, [46]) for step in (1, 2)] == [None, None]
    assert ask(dispatcher, 3, [46]) == as_order(3, live([46], setpoint=[60]))
    assert ask(dispatcher, 9, [47]) == as_order(9, live([47], elapsed=6))


def test_late_readings_between_fresh_ones_never_restart_a_run(pair):
    dispatcher, live = pair
    for step in range(100, 160, 10):
        assert ask(dispatcher, step, [35 + step / 10]) == as_order(step, live([35 + step / 10], elapsed=10))
        assert ask(dispatcher, step - 50, [45]) is None


@pytest.mark.parametrize("size", [2**16, 2**32])
@pytest.mark.parametrize("after", [0, 4])
def test_a_count_that_wraps_goes_on(pair, size, after):
    dispatcher, live = pair
    ask(dispatcher, size - 6, [45], setpoint=[60]), live([45], setpoint=[60])
    assert ask(dispatcher, after, [47], order=size - 6) == as_order(after, live([47], elapsed=after + 6))
    assert ask(dispatcher, size - 6, [45]) is None
    assert ask(dispatcher, after + 5, [49]) == as_order(after + 5, live([49], elapsed=5))


@pytest.mark.parametrize("restarted", [False, True])
def test_a_copy_of_step_0_begins_a_run_only_if_the_node_goes_on_from_it(pair, distilled_oven, restarted):
    dispatcher, live = pair
    first, _ = ask(dispatcher, 0, [45]), live([45])
    for step in range(10, 201, 10):
        fields = {"setpoint": [60]} if step == 10 else {}
        ask(dispatcher, step, [58], **fields), live([58], elapsed=10, **fields)
    assert ask(dispatcher, 0, [45]) == first
    if restarted:
        live = distilled_oven.start()
        live([45])
    step = 10 if restarted else 210
    assert ask(dispatcher, step, [55]) == as_order(step, live([55], elapsed=10))


def test_a_silent_plant_gives_its_place_to_a_newcomer(distilled_oven):
    dispatcher = Dispatcher(distilled_oven, 2)
    ask(dispatcher, 0, [45], "a"), ask(dispatcher, 0, [45], "b")
    answered = []
    for step in range(10, 70, 10):
        assert ask(dispatcher, step, [45], "a")
        answered.append(bool(ask(dispatcher, step, [45], "c")))
    assert answered == [False] * 3 + [True] * 3
    assert ask(dispatcher, 70, [45], "b") is None


@pytest.mark.parametrize(("seconds", "served"), [(0, True), (1e9, False)])
def test_plants_that_keep_sending_lose_their_place_only_by_the_clock(distilled_oven, seconds, served):
    dispatcher = Dispatcher(distilled_oven, 1, forget_after=seconds)
    for step in range(0, 80, 10):
        assert ask(dispatcher, step, [45], "a")
        assert bool(ask(dispatcher, step, [45], "b")) == served


def journalled(controller, path, steps, plant="a"):
    dispatcher = Dispatcher(controller, csv_log=path)
    for step in steps:
        ask(dispatcher, step, [20.25 + step], plant)
    return dispatcher


def transitions(path):
    log = stc.Transitions.read_csv(path, states=["reading_0"], inputs=["input_0"], time="step", episode="run")
    return torch.cat([log.states, log.next_states], 1).tolist()


@pytest.mark.parametrize("rotate", [lambda path: path.write_text(""), lambda path: path.unlink()])
def test_a_rotated_journal_gets_its_header(distilled_oven, tmp_path, rotate):
    dispatcher = journalled(distilled_oven, tmp_path / "field.csv", range(3))
    rotate(tmp_path / "field.csv")
    ask(dispatcher, 3, [23.25]), dispatcher.close()
    journalled(distilled_oven, tmp_path / "field.csv", [])
    assert transitions(tmp_path / "field.csv") == [[22.25, 23.25]]


@pytest.mark.filterwarnings("ignore::torch_stc.DataWarning")
@pytest.mark.parametrize("padding", ["", "\0" * 20_000])
def test_an_unfinished_row_is_never_data(distilled_oven, tmp_path, padding):
    path = tmp_path / "field.csv"
    journalled(distilled_oven, path, range(8))
    path.write_text(path.read_text().rpartition(",6,")[0] + ",6,2" + padding)
    journalled(distilled_oven, path, range(2)).close()
    assert transitions(path) == [[20.25 + step, 21.25 + step] for step in (*range(5), 0)]


@pytest.mark.parametrize("plant", ["a;=1+1;", "a\t@SUM(1)", "-1", "a |=1", 'a,"=1', "a\n=1"])
def test_no_cell_of_the_journal_is_a_formula(distilled_oven, tmp_path, plant):
    journalled(distilled_oven, tmp_path / "field.csv", range(2), plant).close()
    cells = re.split(r"[,;\t| \n]", (tmp_path / "field.csv").read_text())
    assert not [cell for cell in cells if cell.lstrip('"').startswith(tuple("=+-@"))]


def test_an_order_has_its_window_and_a_null_reading_is_missing(tmp_path, caplog):
    task = stc.Task([(-1, 1)] * 2, [(-1, 1)], min_hold=2, max_hold=4, safe_input=[0.25])
    controller = stc.baselines.send_on_delta(([[0.9, 0.1], [0, 0.9]], [[0], [0.1]]), task, delta=[0.25, float("inf")])
    dispatcher = Dispatcher(controller, csv_log=tmp_path / "field.csv")
    order = ask(dispatcher, 0, [0.5, 0.0])
    assert [order[key] for key in ("status", "low", "high", "min_hold")] == ["ok", [0.25, None], [0.75, None], 2]
    while order["status"] == "ok":
        order = ask(dispatcher, order["step"] + order["hold"], [None, 0.0])
        assert order["step"] <= 8
    assert order["input"] == [0.25]
    assert "status of 'a' is sensor_fault" in caplog.text
    assert ask(dispatcher, 12, [0.1, 0.0])["status"] == "ok"
    assert "nan" not in (tmp_path / "field.csv").read_text()
