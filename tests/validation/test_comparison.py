"""The page's first table: ours beside the log's own controller and a plain one."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK
from torch_stc.validation import verdict

STEPS, BAND = 120, (40, 50)
TARIFF = np.where(np.arange(STEPS) % 40 < 20, 0.002, 0.01)[:, None]
TASK = stc.Task(
    [(20, 70)],
    [(0, 100)],
    band=[BAND],
    cost=stc.QuadraticCost([[0.05]]),
    message_cost=0.02,
    max_hold=20,
    wake=True,
    input_levels=[[0, 100]],
)


class Tank:
    """A draught that nobody measures comes and goes."""

    def __init__(self, draught=0.0):
        self.draught = draught

    def reset(self, state=None):
        self.celsius, self.clock = 45.0, 0
        return [self.celsius]

    def step(self, input):
        self.celsius += 0.04 * (20 - self.celsius) + 0.025 * float(input[0]) - self.draught * (self.clock % 30 < 10)
        self.clock += 1
        return [self.celsius]


def thermostat(low, high):
    power = [100.0]

    def decide(reading):
        power[0] = 100.0 if reading[0] < low else 0.0 if reading[0] > high else power[0]
        return [power[0]]

    return decide


def logged(plant, controller, steps=STEPS):
    run = stc.simulate(plant, controller, steps=steps)
    return stc.Transitions.from_series(run.states, run.inputs)


def figures(page, of):
    table = page.to_pandas()
    return table[table.of == of].set_index("measure").value


@pytest.fixture(scope="module")
def learner():
    return stc.Learner(TASK, planner=QUICK).fit(logged(Tank(), thermostat(37, 53), 60))


@pytest.fixture(scope="module")
def log():
    return logged(Tank(0.4), thermostat(39, 49))


@pytest.fixture(scope="module")
def page(learner, log):
    return learner.validate(log, input_price=TARIFF)


def test_the_logs_own_figures_are_sums_over_its_rows(page, log):
    celsius, power = log.next_states.numpy()[:, 0], log.inputs.numpy()[:, 0]
    misses, switches = celsius - celsius.clip(*BAND), np.flatnonzero(np.diff(power, prepend=-1))
    messages = np.ceil(np.diff([*switches, STEPS]) / 20).sum()
    own = figures(page, "data")
    assert own["bill"] == pytest.approx(TARIFF[:, 0] @ power)
    assert own["steps outside the band"] == np.count_nonzero(misses) > 0
    assert own["total"] == pytest.approx(own["bill"] + 0.05 * misses @ misses + 0.02 * messages)
    assert str(page).startswith("Is it better than what you run now?")


def test_our_figures_are_those_of_a_run_under_the_loads_that_nobody_logged(learner, page):
    run, calm = (stc.simulate(Tank(each), learner.controller, steps=STEPS, input_price=TARIFF) for each in (0.4, 0))
    ours = figures(page, "controller")
    assert ours["bill"] == pytest.approx(run.bill(), rel=0.05)
    assert ours["total"] == pytest.approx(run.total(), rel=0.05)
    assert calm.total() < 0.9 * run.total()
    assert ours["total"] < min(figures(page, "data")["total"], figures(page, "periodic LQG")["total"])


def test_one_that_is_worse_than_what_runs_now_is_not_trusted():
    """Under a draught, a node that sleeps for 20 steps cannot match one that sends on a change."""
    task = replace(TASK, band=[(44, 46)], setpoint=None, wake=False, min_hold=20)
    learner = stc.Learner(task, planner=QUICK).fit(logged(Tank(), thermostat(37, 53), 60))
    (reason,) = verdict._of_the_plan(learner.validate(logged(Tank(0.4), thermostat(44.5, 45)))._evidence)
    assert "the log's own cost" in str(reason)


@pytest.mark.slow
def test_rows_follow_the_logs_steps_across_its_runs(learner, log):
    setpoints = np.r_[np.full(50, 42.0), np.full(60, 48.0)][:, None]
    gapped = log.take(slice(50)) + log.take(slice(60, None))
    own = figures(learner.validate(gapped, setpoint=setpoints), "data")
    wanted = np.r_[setpoints[1:], [[48.0]]]
    assert own["error"] == pytest.approx(np.sqrt(np.mean((gapped.next_states.numpy() - wanted) ** 2)))
    assert "steps outside the band" not in own


@pytest.mark.slow
def test_a_log_may_lack_readings(learner, log):
    readings = torch.cat([log.states[:1], log.next_states])
    readings[5::7] = torch.nan
    totals = (
        figures(learner.validate(each), "controller")["total"]
        for each in (log, stc.Transitions.from_series(readings, log.inputs))
    )
    assert next(totals) == pytest.approx(next(totals), rel=0.5)


def test_rows_that_do_not_fit_the_log_are_refused(learner, log):
    with pytest.raises(ValueError, match="input_price has 40 rows, but the log has 120 steps"):
        learner.validate(log, input_price=TARIFF[:40])
    with pytest.raises(ValueError, match="either setpoint or band"):
        learner.validate(log, setpoint=[45], band=[BAND])
