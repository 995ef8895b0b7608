import json

import pytest
import torch

import torch_stc as stc
from tests.helpers import Oven
from torch_stc.deployment.dispatch import Dispatcher
from torch_stc.deployment.journal import Journal


def ask(dispatcher, step, reading, plant="a", **fields):
    order = dispatcher.answer(plant, json.dumps({"step": step, "reading": reading, **fields}).encode())
    return order and json.loads(order)


def as_order(step, decision):
    return {"step": step, "input": decision[0].tolist(), "hold": int(decision[1])}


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
        b'{"step": 0, "reading": [1], "setpoint": [999]}',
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
    dispatcher = Dispatcher(distilled_oven, journal=Journal(tmp_path / "field.csv", distilled_oven.task))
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
        Journal(tmp_path / "notes.csv", task)
    assert (tmp_path / "notes.csv").read_text() == "mine"
