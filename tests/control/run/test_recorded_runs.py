"""Eventful runs that format version 6 recorded: faults, lost orders, buffers, schedules, long silences, hand-overs."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_stc as stc
from torch_stc._core.batches import joined, take
from torch_stc.control.live import runs_of, with_checked_forecast
from torch_stc.control.run import Message, Report, step
from torch_stc.estimation.health import Symptom
from torch_stc.estimation.silence import Window
from torch_stc.schedule import Schedule

RUNS = Path(__file__).parents[2] / "data" / "v6" / "runs"
pytestmark = [
    pytest.mark.parametrize("name", sorted(path.stem for path in RUNS.glob("*.pt"))),
    pytest.mark.filterwarnings("ignore::torch_stc.RunWarning", "ignore::torch_stc.SetpointWarning"),
]


def recorded(name):
    lines = (RUNS / f"{name}.jsonl").read_text().splitlines()
    return stc.Controller.load(RUNS / f"{name}.pt"), list(map(json.loads, lines))


def assert_same(input, hold, window, status, expected):
    assert hold == expected[1]
    # Version 6 reported drift on less evidence, also where the plant had not changed.
    assert status == expected[3] or (status, expected[3]) == ("ok", "drift")
    np.testing.assert_allclose(input, expected[0], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(window, expected[2], rtol=1e-5, atol=1e-5)


def is_safer_today(runs):
    """Version 6 held the last sound order after a failure, and its answers to a suspect sensor ignored the limits."""
    sensors, task = runs.state.estimate.sensors, runs.runtime.task
    if sensors.failed.any():
        return task.safe_input is None
    return task.state_limits is not None and (sensors.jumped | (sensors.symptom == Symptom.STUCK)).any()


def as_recorded(state, order):
    window = state.order.window and Window(*np.array(order[2])[:, None])
    return state._replace(
        order=state.order._replace(input=np.array([order[0]]), hold=np.array([order[1]]), window=window)
    )


def restarted(live, controller):
    file, new = io.BytesIO(), controller.start()
    torch.save(live.state_dict(), file)
    new.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return new


@pytest.mark.slow
def test_every_decision_stays_through_restarts_and_in_a_batch_of_all_those_moments(name):
    (controller, events), live = recorded(name), None
    before, reports, after = [], [], []
    for place, event in enumerate(events):
        if event in ("start", "take over"):
            live = controller.start(after=live if event == "take over" else None)
            continue
        live = restarted(live, controller) if place % 3 == 0 else live
        runs, (readings, options, order) = runs_of(live), event
        setpoints = Schedule.checked(runs.runtime.task, options.get("setpoint"), None, None).setpoints
        report = Report(readings, options.get("held"), options.get("disturbances"), setpoints, options.get("elapsed"))
        before.append(runs.state)
        reports.append(with_checked_forecast(runs, 0, report))
        input, hold = live(readings, **options)
        after.append(runs.state)
        if is_safer_today(runs):
            assert (live.status == "sensor_fault") == (order[3] == "sensor_fault")
            runs.state = as_recorded(runs.state, order)
        else:
            assert_same(input, hold, torch.stack(live.window), live.status, order)
    runtime, batch, expected = runs.runtime, joined(before), joined(after)
    found, _ = step(runtime, batch, Message.of(reports, batch.order, runtime.task, runtime.device))
    options = {"rtol": 1e-6, "atol": 1e-6, "equal_nan": True}
    for part in ("order", "estimate", "regrets"):
        torch.testing.assert_close(getattr(found, part), getattr(expected, part), **options)
    for plant, count in enumerate(expected.log.counts):
        logs = [take(each.log, np.array([plant])).values[:, :count] for each in (found, expected)]
        torch.testing.assert_close(*logs, **options)
