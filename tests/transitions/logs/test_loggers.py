"""Logs as data loggers and serial monitors write them."""

import pytest
import torch

import torch_stc as stc
from tests.helpers import heater_log

ROWS = heater_log()
BY_NAME, BY_POSITION = {"states": ["temp"], "inputs": ["power"]}, {"states": [0], "inputs": [1]}
TIMED = BY_NAME | {"time": "Time"}


def lines(form, header=None):
    changes = [power if not row or power != ROWS[row - 1][1] else "" for row, (_, power) in enumerate(ROWS)]
    body = [form.format(t=10 * row, x=x, u=u, change=changes[row]) for row, (x, u) in enumerate(ROWS)]
    return [header] * bool(header) + body


def stamped(texts, form="12:{:02}:{:02}.250 -> "):
    return [form.format(*divmod(row, 60)) + text for row, text in enumerate(texts)]


@pytest.fixture
def read(tmp_path):
    def read(texts, columns):
        (tmp_path / "log.txt").write_text("\n".join(texts) + "\n", encoding="utf-8")
        log = stc.Transitions.read_csv(tmp_path / "log.txt", **columns)
        return torch.cat([log.states, log.inputs, log.next_states], 1).tolist()

    return read


CLEAN = [[*row, following[0]] for row, following in zip(ROWS, ROWS[1:], strict=False)]
FORMS = {
    "units": (lines("{t},{x} °C,{u}%", "Time,temp,power"), TIMED),
    "units on the time too": (lines("{t} s;{x}℃;{u} m3/h", "Time;temp;power"), TIMED),
    "units and decimal commas": ([row.replace(".", ",") for row in lines("{x} deg C;{u} W", "temp;power")], BY_NAME),
    "units by position": (lines("{x} °C,{u}%"), BY_POSITION),
    "monitor": (stamped(["booting", *lines("{x},{u}", "temp,power")]), BY_NAME),
    "monitor by position": (stamped(lines("{x},{u}")), BY_POSITION),
    "monitor with tabs": (stamped(lines("{x}\t{u}"), "12:{:02}:{:02}.250 > "), BY_POSITION),
    "terminal": (stamped(lines("{x},{u}", "temp,power"), "[2024-03-01 12:{:02}:{:02}.250] "), BY_NAME),
    "named": (lines("temp:{x},power:{u}"), BY_NAME),
    "named in a monitor": (stamped(["ready", *lines("settemp: 45, Temp: {x} C, power: {u} %")]), BY_NAME),
    "named with spaces": (lines("Time={t} temp={x} power={u}"), TIMED),
    "named on two lines": (lines(">temp:{x}\n>power:{u}"), BY_NAME),
    "JSON lines": (lines('{{"temp": {x}, "power": {u}}}'), BY_NAME),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_transitions(read, form):
    assert read(*FORMS[form]) == CLEAN


def test_a_second_unit_is_refused(read):
    texts = lines("{x},{u} W", "temp,power")
    texts[40] = texts[40].replace(" W", " kA")
    with pytest.raises(ValueError, match="line 41 has '60 kA'"):
        read(texts, BY_NAME)


@pytest.mark.parametrize("form", ["{t},{x},{change}", "{t},{x} °C,{change}%"])
@pytest.mark.parametrize("omitted", [False, True])
def test_an_input_that_is_written_only_when_it_changes(read, form, omitted):
    texts = [text.replace(",%", ",").rstrip("," * omitted) for text in lines(form, "Time,temp,power")]
    with pytest.warns(stc.DataWarning, match="keep its last value"):
        assert read(texts, TIMED) == CLEAN


@pytest.mark.filterwarnings("ignore::torch_stc.DataWarning")
def test_no_input_is_carried_across_a_gap(read):
    texts = lines("{t},{x},{change}", "Time,temp,power")
    assert read(texts[:9] + texts[13:], TIMED) == CLEAN[:7] + CLEAN[20:]


@pytest.mark.filterwarnings("ignore::torch_stc.DataWarning")
def test_a_row_that_was_cut_off_is_no_data(read):
    texts = lines("{t},{x},{u}", "Time,temp,power")
    texts[7] = "60,2"
    assert read(texts, TIMED) == CLEAN[:5] + CLEAN[7:]
