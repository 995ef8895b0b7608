"""A week of plain devices behind the gateway, with and without lost commands."""

import re
import tempfile
from pathlib import Path

import numpy as np

import torch_stc as stc

from .scoreboard import LOWER, Benchmark, Column, Table, committed
from .support.homes import DAY, Den

DAYS, LOSSES = 7, (0.0, 0.1)
WEEKS = Table(
    "devices",
    "Device and lost commands",
    Column("Worst error (K)", better=LOWER, least=0.3, summary=max),
    Column("Commands a day", ".1f", LOWER, 0.2),
    Column("Of those, repeats", ".1f"),
    Column("Steps with a fault", ".1f"),
)


def device_of(case, den):
    """Return the stand-in of the tests, the text of its file, and its task."""
    from tests.deployment.mqtt import home, zigbee

    if case == "valve":
        page = committed.MANUAL.with_name("home.md").read_text(encoding="utf-8")
        return zigbee.Valve("den", den), re.search(r"^```toml\n(.*?)^```", page, re.M | re.S)[1], Den.task()
    text = home.PLUG.replace("[shed]", "[den]").replace("garden/state", zigbee.OUTDOORS)
    return zigbee.Plug(den, echoes=case == "relay"), text, Den.task(input_levels=[[0, 1]], safe_input=None)


def week(trial):
    import pytest

    from tests.deployment.mqtt import home, zigbee

    task = device_of(trial.case, Den())[2]
    controller = stc.Learner(task, observer=True, seed=trial.seed).fit(Den(trial.seed).log(10)).controller
    for loss in LOSSES:
        den, random = Den(trial.seed + 10), np.random.default_rng(trial.seed)
        device, text, _ = device_of(trial.case, den)
        device.loses = lambda loss=loss, random=random: random.random() < loss
        with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
            served = home.Home(controller, Path(folder), patch, text, device, "den", csv_log=None, state=None)
            served.outdoors = zigbee.OUTDOORS
            statuses = served.run(DAYS * DAY).statuses
        repeats = sum(one == next for one, next in zip(device.commands, device.commands[1:], strict=False))
        counts = len(device.commands) / DAYS, repeats / DAYS, sum("fault" in str(each) for each in statuses)
        yield WEEKS.row(f"{trial.case}, {loss:.0%}", np.abs(np.subtract(den.true, 21)).max(), *counts)


BENCHMARKS = [Benchmark(week, ["valve", "relay", "relay without an echo"], seeds=range(100, 104), module="pytest")]
