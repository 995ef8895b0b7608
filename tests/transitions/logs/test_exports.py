"""Exports in the forms that Home Assistant, InfluxDB, Grafana, ThingSpeak and ecobee write."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import torch_stc as stc
from tests.transitions.logs.test_histories import (
    BERLIN,
    LONG,
    NAMES,
    START,
    TABLE,
    assert_the_table,
    changes,
    home_assistant,
)

pytestmark = pytest.mark.filterwarnings("error::torch_stc.DataWarning")
WIDE = {"states": ["x"], "inputs": ["u"], "time": "t"}
INFLUX = LONG | {"time": "_time", "value": "_value"}
CLIMATE = LONG | {"states": ["climate.den:current_temperature"], "inputs": ["climate.den:hvac_action"]}


def sampled(times):
    return "t,x,u\n" + "\n".join(f"{time},{20 + row % 7},{row % 2}" for row, time in enumerate(times))


@pytest.mark.parametrize(
    ("unit", "every", "dt", "steps"),
    [
        (1e3, 5, 600, 36),
        (1e3, 1, 600, 36),
        (1e9, 5, 600, 36),
        (1e3, 5, 5, 4320),
        (1e3, 5, 5000, 4320),
        (1e3, 5, 3600, 6),
    ],
)
def test_dt_is_in_seconds_unless_it_can_only_be_in_the_columns_unit(read, unit, every, dt, steps):
    times = (int((1.7e9 + second) * unit) for second in range(0, 21601, every))
    assert len(read(sampled(times), options=WIDE, dt=dt)) == steps


@pytest.mark.parametrize(("dt", "steps"), [(5, 3 * 17280), (600, 432), (1 / 144, 432)])
def test_so_it_is_for_a_spreadsheets_dates(read, dt, steps):
    text = sampled(f"{45_300 + second / 86400:.8f}" for second in range(0, 3 * 86400 + 1, 5 if dt == 5 else 600))
    assert len(read(text, options=WIDE, dt=dt)) == steps


@pytest.mark.parametrize("start", [datetime(2024, 3, 30), datetime(2024, 10, 26)], ids=["spring", "autumn"])
def test_a_spreadsheets_dates_are_cut_as_written_ones_where_the_clock_was_set(read, start):
    moments = (start.replace(tzinfo=START.tzinfo) + timedelta(minutes=10 * step) for step in range(433))
    local = [moment.astimezone(BERLIN).replace(tzinfo=None) for moment in moments]
    serial, logs = [f"{(moment - datetime(1899, 12, 30)) / timedelta(1):.6f}" for moment in local], []
    for times in (local, serial):
        with pytest.warns(stc.DataWarning, match="daylight saving"):
            logs.append(read(sampled(times), options=WIDE, dt=600))
    np.testing.assert_array_equal(logs[1].states, logs[0].states)


def flux_table(rows, kind="double", **tags):
    head = (
        f"#group,false,false,false,false{',true' * len(tags)}\n#datatype,string,long,dateTime:RFC3339,{kind}"
        f"{',string' * len(tags)}\n#default,_result,,,{',' * len(tags)}\n,result,table,_time,_value,{','.join(tags)}\n"
    )
    return (
        head
        + "".join(f",,0,{time:%Y-%m-%dT%H:%M:%SZ},{value},{','.join(tags.values())}\n" for value, time in rows)
        + "\n"
    )


def flux_tables(rows=None):
    rows = rows or changes()
    return [flux_table([row[1:] for row in rows if row[0] == name], _field="value", entity_id=name) for name in NAMES]


def test_influx_series_that_differ_in_a_tag_are_told_apart(read):
    places = {"room": NAMES[0], "garden": NAMES[2]}
    tables = [
        flux_table([row[1:] for row in changes() if row[0] == name], _field="temp", place=at)
        for at, name in places.items()
    ]
    text = "".join(tables) + flux_table([row[1:] for row in changes() if row[0] == NAMES[1]], _field="heat")
    options = INFLUX | {"signal": "_field", "inputs": ["heat"]}
    with pytest.raises(ValueError, match="whose 'place' is .* as in 'temp:"):
        read(text, options=options, states=["temp"], disturbances=[])
    assert_the_table(read(text, options=options, states=["temp:room"], disturbances=["temp:garden"]))


def test_influx_windows_without_a_value_change_nothing(read):
    rows = [
        (name, f"{value:g}" if not step or value != column[step - 1] else "", START + timedelta(minutes=10 * step))
        for name, column in zip(NAMES, TABLE.T, strict=True)
        for step, value in enumerate(column)
    ]
    assert_the_table(read("".join(flux_tables(rows)), options=INFLUX))


@pytest.mark.parametrize("place", [0, 3])
def test_influx_tables_of_text_or_without_the_tag_are_passed_over(read, place):
    tables, times = flux_tables(), [row[2] for row in changes() if row[0] == NAMES[0]]
    text = flux_table([("Room", time) for time in times], "string", _field="friendly_name_str", entity_id=NAMES[0])
    tables.insert(place, text + flux_table([(1, time) for time in 2 * times], _field="load", host="pi", core="0"))
    assert_the_table(read("".join(tables), options=INFLUX))


@pytest.mark.parametrize("annotations", ["#datatype,string,string\n#group,true,true\n#default,,\n", ""])
def test_an_influx_query_that_failed_is_refused(read, annotations):
    with pytest.raises(ValueError, match="line .* query failed.*out of memory"):
        read("".join(flux_tables()) + annotations + ",error,reference\n,out of memory,\n", options=INFLUX)


def windows(stamps, result, rows):
    """As ``aggregateWindow`` writes them. Each signal's windows are stamped at their start, 0, or their end, 1."""
    head = f"#group,false,false,true,true,false,false,true\n#default,{result},,,,,,\n"
    head += ",result,table,_start,_stop,_time,_value,entity_id\n"
    times = [f"{START + timedelta(minutes=10 * step):%FT%TZ}" for step in range(len(TABLE) + 1)]
    return head + "".join(
        f",,0,{times[0]},{times[-1]},{times[step + stamp]},{value:g},{name}\n"
        for name, column, stamp in zip(NAMES, TABLE.T, stamps, strict=True)
        for step, value in enumerate(column[:rows])
    )


@pytest.mark.parametrize(("result", "rows"), [("_result", 1000), ("mean", 995)])
def test_influx_inputs_that_are_stamped_at_their_windows_ends_are_refused(read, result, rows):
    for stamps in ((1, 1, 1), (0, 1, 0)):
        with pytest.raises(ValueError, match="'switch.heat' comes from aggregateWindow.*timeSrc"):
            read(windows(stamps, result, rows), options=INFLUX)
    assert_the_table(read(windows((0, 0, 0), result, rows), options=INFLUX))
    assert len(read(windows((1, 0, 1), result, rows), options=INFLUX)) > 990


def test_a_word_in_a_history_is_counted(read):
    rows = changes()
    rows[40], rows[50] = (NAMES[0], "about 18.57", rows[40][2]), (NAMES[0], "unavailable", rows[50][2])
    with pytest.warns(stc.DataWarning, match="1 cells of 'sensor.room' .*'about 18.57' on line 42"):
        read(home_assistant(rows), options=LONG)


def test_heating_and_cooling_in_a_row_for_each_step(read):
    text = "t,x,u\n" + "\n".join(
        f"{row},{row},{word}" for row, word in enumerate(["Heating", "idle", "cooling", "off"])
    )
    assert read(text, options=WIDE).inputs.flatten().tolist() == [1, 0, -1]


def thermostats(*entities, air=slice(None)):
    """As the history panel writes them: a row ends with the last attribute that its entity has."""
    lines = [
        "entity_id,state,last_changed,current_temperature,hvac_action,target_temp_high,target_temp_low,temperature"
    ]
    for index, entity in enumerate(entities):
        for step in np.flatnonzero(np.diff(TABLE[:, :2], axis=0, prepend=-99).any(1)).tolist():
            time, action = START + timedelta(seconds=600 * step + index), ("idle", "heating")[int(TABLE[step, 1])]
            lines.append(f"{entity},heat,{time:%FT%T}.000Z,{TABLE[step, 0] + index:g},{action},,,21")
    outside = [f"{name},{value},{time:%FT%T}.000Z" for name, value, time in changes(0) if name == NAMES[2]]
    return "\n".join(lines + outside[air])


def test_a_thermostat_is_read_by_its_columns(read):
    text = thermostats("climate.den", "climate.hall")
    log = read(text, options=CLIMATE)
    assert_the_table(log)
    assert log.state_names == ("climate.den:current_temperature",)
    assert_the_table(read(text.replace("heating", "cooling").replace("idle", "off"), options=CLIMATE))
    both = read(text.replace("heating", "cooling", 5), options=CLIMATE).inputs
    assert (both[7:12].unique().tolist(), both.abs().equal(log.inputs), both[-100:].min()) == ([-1], True, 0)
    with pytest.raises(ValueError, match="did you mean 'current_temperature'"):
        read(text, options=CLIMATE, states=["climate.den:current_temp"])
    with pytest.raises(ValueError, match="no value of 'sensor.air:hvac_action'"):
        read(text, options=CLIMATE, inputs=["sensor.air:hvac_action"])


def test_neither_the_case_nor_the_order_of_its_columns_matters(read):
    times = {step: f"{START + timedelta(minutes=10 * step):%FT%T}Z" for step in (0, 1, 4, 6, 9, 12, 16, 20, 25, 29)}
    rows = [["entity_id", "state", "last_changed", "current_temperature", "hvac_action"]]
    rows += [["climate.den", "heat", time, f"{20 + int(step**0.5) / 10}", "idle"] for step, time in times.items()]
    rows += [[NAMES[2], "5", times[step], "", ""] for step in (0, 29)]
    forms = rows, [row[::-1] for row in rows], [[name.upper() for name in rows[0]], *rows[1:]]
    usual, *others = (read("\n".join(map(",".join, form)), options=CLIMATE) for form in forms)
    assert usual.states[:9, 0].tolist() == [20] + [20.1] * 3 + [20.2] * 5
    for other in others:
        np.testing.assert_array_equal(other.next_states, usual.next_states)


def test_a_name_with_a_colon_is_first_taken_as_it_stands(read):
    assert_the_table(read(home_assistant(changes()).replace("sensor.room", "zwave:state"), states=["zwave:state"]))


def test_two_thermostats_in_wide_form_are_refused(read):
    options = {"states": ["current_temperature"], "inputs": ["hvac_action"], "time": "last_changed", "dt": 600}
    np.testing.assert_allclose(read(thermostats("climate.den"), options=options).states[:990], TABLE[:990, :1])
    with pytest.raises(ValueError, match="signal='entity_id' and the name 'climate.den:current_temperature'"):
        read(thermostats("climate.den", "climate.hall"), options=options)


@pytest.mark.parametrize("rows", [1, 3])
def test_a_few_short_rows_are_whole(read, rows):
    log = read(thermostats("climate.den", air=slice(rows)), options=CLIMATE)
    assert log.disturbances[[0, 100], 0].tolist() == [9, float(thermostats(air=slice(rows)).split(",")[-2])]


@pytest.mark.parametrize(
    ("means_of", "warning"), [(NAMES[::2], "hourly means"), (NAMES, "hourly means"), ((), "first 432")]
)
def test_days_whose_states_were_purged_are_told(read, means_of, warning):
    earlier = [START - timedelta(hours=hour) for hour in range(72, 0, -1)]
    means = [(name, f"{0.5 + hour / 777}", time) for name in means_of for hour, time in enumerate(earlier)]
    if not means_of:
        means = [
            (name, value, time - timedelta(3))
            for name, value, time in changes()
            if name != NAMES[1] and (time - START).days < 3
        ]
    with pytest.warns(stc.DataWarning, match=warning):
        assert_the_table(read(home_assistant(means + changes())))


@pytest.mark.parametrize("values", ["26,5,60,2,1,7", "26,5,60,1,7"])
def test_decimal_commas_without_quotes_are_refused(read, values):
    head = "created_at,entry_id,field1,field2,field3,field4,latitude,longitude,elevation,status\n"
    text = head + "".join(f"2025-01-06T10:0{row}:00+00:00,{row},{values},,,,\n" for row in range(9))
    options = {"states": ["field1"], "inputs": ["field3"], "time": "created_at"}
    with pytest.raises(ValueError, match="line 2 has 1[12] cells, but the table has 10"):
        read(text, options=options)
    assert len(read(text, options=options, decimal=".")) == 8


def test_one_delimiter_too_many_is_no_decimal_comma(read):
    assert read("t,x,u\n0,20,1,\n1,21,0,\n2,22,1,\n", options=WIDE).states.tolist() == [[20], [21]]


def test_prefixes_of_one_unit_are_converted(read):
    text = "t,x,u\n0,20 °C,0 W\n1,21 °C,1.50 kW\n2,22 °C,2.25 kW\n3,21 °C,500 mW\n4,20 °C,1 kW\n"
    for options in ({}, {"dt": 1}):
        assert read(text, options=WIDE | options).inputs[:, 0].tolist() == [0, 1500, 2250, 0.5]


@pytest.mark.parametrize("time", ["Date", "Time", ("Date", "Time")])
@pytest.mark.parametrize("dt", [None, 300])
def test_ecobees_date_and_time(read, time, dt):
    head = "#,Thermostat,name,Den\n#,Start,date,2024-03-28\n\n"
    head += "Date,Time,System Mode,Current Temp (F),Heat Stage 1 (sec),DM Offset\n"
    rows = (
        f"{START + timedelta(minutes=5 * row):%F,%T},heatOff,{68 + row % 9 / 10},{row % 2 * 300},,\n"
        for row in range(700)
    )
    log = read(
        head + "".join(rows), options={}, states=["Current Temp (F)"], inputs=["Heat Stage 1 (sec)"], time=time, dt=dt
    )
    np.testing.assert_allclose(log.states[:, 0], 68 + np.arange(699) % 9 / 10)


def test_a_missing_column_of_the_services_log_is_named(read):
    text = "run,step,reading_0,input_0\n" + "".join(f"run 1 since 2025 of a,{step},20,1\n" for step in range(9))
    with pytest.raises(ValueError, match="the column 'angle'"):
        read(text, options={}, states=["angle"], inputs=["input_0"], time="step", dt=1, episode="run")


def test_a_series_follows_its_index():
    frame = pd.DataFrame(
        {"x": np.arange(8.0), "u": np.arange(8.0)}, pd.date_range("2025-01-06", periods=8, freq="10min", tz="UTC")
    )
    for inputs in (frame.u, frame.u[::-1], frame.u[:-1], frame.u.shift(5, "s")):
        log = stc.Transitions.from_series(frame.x[::-1], inputs)
        assert log.states.tolist() == log.inputs.tolist() == [[value] for value in range(7)]
    with pytest.warns(stc.DataWarning, match="1 holes, the first before 2025-01-06 00:50"):
        log = stc.Transitions.from_series(*(frame.drop(frame.index[3:5])[name] for name in "xu"))
    assert (log.states[:, 0].tolist(), log.starts.tolist()) == ([0, 1, 5, 6], [True, False, True, False])
    refused = {"other times": frame.u.shift(1, "h"), "sort them all": frame.u.to_numpy()}
    for message, inputs in refused.items():
        with pytest.raises(ValueError, match=message):
            stc.Transitions.from_series(frame.x[::-1], inputs)
    with pytest.raises(ValueError, match="no fixed period"):
        stc.Transitions.from_series(*(frame.iloc[[3, 0, 6, 1, 7, 2, 5, 4]][name] for name in "xu"))
