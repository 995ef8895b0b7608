"""Eventful runs that format version 6 recorded: faults, lost orders, buffers, schedules, long silences, hand-overs."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_stc as stc
from torch_stc._core.batches import joined, take
from torch_stc.control.live import runs_of
from torch_stc.control.run import Message, Report, step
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


def as_recorded(state, order):
    window = state.order.window and Window(*np.array(order[2])[:, None, None])
    return state._replace(
        order=state.order._replace(inputs=np.array([[order[0]]]), hold=np.array([order[1]]), window=window)
    )


def restarted(live, controller):
    file, new = io.BytesIO(), controller.start()
    torch.save(live.state_dict(), file)
    new.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return new


@pytest.mark.slow
def test_faults_are_found_as_recorded_and_decisions_stay_through_restarts_and_in_a_batch_of_all_those_moments(name):
    (controller, events), live, unbroken = recorded(name), None, None
    before, reports, after = [], [], []
    for place, event in enumerate(events):
        if event in ("start", "take over"):
            live, unbroken = (controller.start(after=run if event == "take over" else None) for run in (live, unbroken))
            continue
        live = restarted(live, controller) if place % 3 == 0 else live
        runs, (readings, options, order) = runs_of(live), event
        setpoints = Schedule.checked(runs.runtime.task, options.get("setpoint"), None, None).setpoints
        report = Report(readings, options.get("held"), options.get("disturbances"), setpoints, options.get("elapsed"))
        before.append(runs.state)
        reports.append(runs.with_checked_forecast(0, report))
        found, expected = ([*run(readings, **options), *run.window] for run in (live, unbroken))
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)
        assert live.status == unbroken.status
        assert (live.status == "sensor_fault") == (order[3] == "sensor_fault")
        after.append(runs.state)
        # The next readings followed the recorded order.
        for each in (runs, runs_of(unbroken)):
            each.state = as_recorded(each.state, order)
    runtime, batch, expected = runs.runtime, joined(before), joined(after)
    found, _ = step(runtime, batch, Message.of(reports, batch.order, runtime.task, runtime.device))
    options = {"rtol": 1e-6, "atol": 1e-6, "equal_nan": True}
    for part in ("order", "estimate", "regrets"):
        torch.testing.assert_close(getattr(found, part), getattr(expected, part), **options)
    for plant, count in enumerate(expected.log.counts):
        logs = [take(each.log, np.array([plant])).values[:, :count] for each in (found, expected)]
        torch.testing.assert_close(*logs, **options)
