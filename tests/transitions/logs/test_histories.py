"""Logs with a row for each change, as home servers and databases export them."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
import torch
from dateutil import tz

import torch_stc as stc

SIGNALS = {"states": ["sensor.room"], "inputs": ["switch.heat"], "disturbances": ["sensor.air"], "dt": 600}
LONG = SIGNALS | {"time": "last_changed", "signal": "entity_id", "value": "state"}
# Clocks in Berlin go forward on the fourth day.
START, BERLIN = datetime(2024, 3, 28, tzinfo=timezone.utc), tz.tzstr("CET-1CEST,M3.5.0,M10.5.0/3")
STEPS = np.arange(1000)
TABLE = np.column_stack([20 + 2 * np.sin(STEPS / 25), STEPS // 7 % 2, 5 + 4 * np.cos(STEPS / 23)]).round(1)
NAMES = ("sensor.room", "switch.heat", "sensor.air")


def changes(jitter=20):
    random = np.random.default_rng(0)
    return [
        (name, f"{column[step]:g}", START + timedelta(seconds=600 * int(step) + random.uniform(0, jitter)))
        for name, column in zip(NAMES, TABLE.T, strict=True)
        for step in np.flatnonzero(np.diff(column, prepend=-99))
    ]


def home_assistant(rows, stamp=datetime.isoformat, mark=","):
    lines = [("entity_id", "state", "last_changed"), *((name, value, stamp(time)) for name, value, time in rows)]
    return "\n".join(map(mark.join, lines))


def influx(rows):
    head = "#group,false,false,true,false\n#datatype,string,long,string,double\n,result,_time,entity_id,_value\n"
    tables = (
        [f",,{time:%Y-%m-%dT%H:%M:%S.%f}000Z,{name},{value}\n" for name, value, time in rows if name == own]
        for own in NAMES
    )
    return "\n".join(head + "".join(table) for table in tables)


def grafana(rows):
    cells = (
        [f"{time:%Y-%m-%d %H:%M:%S}", *(f"{value} °C" * (name == own) for own in NAMES)] for name, value, time in rows
    )
    return "sep=,\nTime," + ",".join(NAMES) + "\n" + "\n".join(map(",".join, sorted(cells)))


def assert_the_table(log, steps=990):
    found = torch.cat([log.states, log.inputs, log.disturbances], 1)
    np.testing.assert_allclose(found[:steps], TABLE[:steps], atol=1e-9)


FORMS = {
    "in UTC": lambda rows: home_assistant(rows),
    "with a zone that changes": lambda rows: home_assistant(rows, lambda time: time.astimezone(BERLIN).isoformat()),
    "newest first": lambda rows: home_assistant(rows[::-1]),
    "shuffled": lambda rows: home_assistant([rows[i] for i in np.random.default_rng(0).permutation(len(rows))]),
    "on and off": lambda rows: home_assistant(rows).replace("heat,1", "heat,on").replace("heat,0", "heat,off"),
    "among others": lambda rows: home_assistant([*rows, ("weather.home", "partly-cloudy", START)]),
    "in milliseconds": lambda rows: home_assistant(rows, lambda time: f"{1e3 * time.timestamp():.0f}"),
    "a spreadsheet's days": lambda rows: home_assistant(rows, lambda time: f"{time.timestamp() / 86400 + 25569:.6f}"),
    "American": lambda rows: home_assistant(rows, lambda time: f"{time:%m/%d/%Y %I:%M:%S %p}", "\t"),
    "German": lambda rows: home_assistant(
        [(name, value.replace(".", ","), time) for name, value, time in rows],
        lambda time: f"{time + timedelta(days=70):%d.%m.%Y %H:%M}",
        ";",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_home_servers_history(read, form):
    assert_the_table(read(FORMS[form](changes()), "utf-16" if form == "German" else "utf-8"))


def test_influxdb_and_grafana(read):
    assert_the_table(read(influx(changes()), time="_time", value="_value"))
    assert_the_table(read(grafana(changes()), "utf-8-sig", SIGNALS, time="Time"), 400)


def test_local_times_are_cut_where_the_clock_was_set(read):
    with pytest.warns(stc.DataWarning, match="daylight saving"):
        log = read(home_assistant(changes(), lambda time: f"{time.astimezone(BERLIN):%Y-%m-%d %H:%M:%S}"))
    assert_the_table(log, 430)
    assert 985 < len(log) < 1000
    assert (log.next_states - log.states).abs().max() < 0.11


@pytest.mark.parametrize("silent", [NAMES, NAMES[:1], NAMES[2:]], ids=["all", "the reading", "the air"])
def test_a_hole_of_days_is_not_bridged(read, silent):
    rows = [row for row in changes() if row[0] not in silent or not 2 <= (row[2] - START).days < 5]
    with pytest.warns(stc.DataWarning, match="in 2 runs"):
        log = read(home_assistant(rows))
    assert 1000 - 3 * 144 - 20 < len(log) < 1000 - 3 * 144 + 20


def test_an_unavailable_reading_is_missing(read):
    rows = changes()
    rows[5] = rows[5][0], "unavailable", rows[5][2]
    log = read(home_assistant(rows))
    missing = log.states[:, 0].isnan().numpy()
    assert 1 <= missing.sum() <= 2
    np.testing.assert_allclose(log.states[~missing, 0], TABLE[: len(log)][~missing, 0])


def test_an_input_counts_by_its_mean_over_a_step(read):
    log = read("t,x,u\n0,1,0\n2.5,,4\n10,2,\n20,3,\n30,4,", options={}, states=["x"], inputs=["u"], time="t", dt=10)
    assert log.inputs[:, 0].tolist() == [3, 4, 4]


@pytest.mark.parametrize(
    ("text", "changed", "cause"),
    [
        (home_assistant(changes()), {"signal": None, "value": None}, "long form. Name its columns with signal="),
        (home_assistant(changes()), {"dt": None}, "needs all of signal, value, time and dt"),
        (home_assistant(changes()), {"dt": 1e-4}, "raise dt|no step"),
        (home_assistant(changes()), {"states": ["sensor.rom"]}, "did you mean 'sensor.room'"),
        (home_assistant(changes()).replace("+00:00", "", 1), {}, "has a zone and that on line 2 has none"),
        (home_assistant(changes() + [(name, "3", time) for name, _, time in changes()]), {}, "two values at one time"),
    ],
    ids=range(6),
)
def test_what_is_ambiguous_is_refused(read, text, changed, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, **changed)


def test_a_series_keeps_its_gaps_its_names_and_its_runs():
    frame = pd.DataFrame({"x": [np.nan, 1, np.nan, 3, 1, np.nan], "u": range(6), "w": range(6, 12)})
    log = stc.Transitions.from_series(frame[["x"]], frame.u, disturbances=frame[["w"]])
    np.testing.assert_array_equal(
        torch.cat([*log.tables, log.disturbances], 1), [[1, 1, np.nan, 7], [np.nan, 2, 3, 8], [3, 3, 1, 9]]
    )
    assert (log.state_names, log.input_names, log.disturbance_names) == (("x",), ("u",), ("w",))
    assert (log + log).continues().tolist() == [False, True, True] * 2
    with pytest.raises(ValueError, match="only readings may be missing"):
        stc.Transitions.from_series([1, 2, 3], [0, np.nan, 0])
