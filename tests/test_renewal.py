"""The controller of every older file runs under today's rules, and costs hardly more in closed loop than it did."""

import json
from collections import deque
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import CODE_OF_THE_FIXTURES
from torch_stc.control.equilibrium import find_equilibrium

DATA = Path(__file__).parent / "data"
RUNS, STEPS = 12, 120
# In half-ranges.
START, LOAD, NOISE = 0.4, 0.1, 0.002
pytestmark = pytest.mark.filterwarnings("ignore::torch_stc.RunWarning", "ignore::torch_stc.SetpointWarning")


class OwnModel:
    """A controller's model as its plant, off its setpoint at first. With an observer it meets a load half-way."""

    def __init__(self, controller):
        self.controller, self.task, self.observer = controller, controller.task, controller.observer
        self.disturbances = controller.matcher.typical_disturbance
        self.scale, self.input_scale = controller.objective.states.half_range, controller.objective.inputs.half_range

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        rest, input = find_equilibrium(self.controller.matcher, self.controller.objective)[:2]
        self.state, self.steps, self.load = rest.clone(), 0, LOAD * self.random.uniform(-1, 1) * self.input_scale
        self.state[0] += START * self.random.uniform(-1, 1) * self.scale[0]
        if self.task.state_limits is not None:
            self.state[0] = self.state[0].clamp(*(0.8 * self.task.state_limits[0] + 0.2 * rest[0]))
        if self.controller.objective.spans_a_turn() and self.task.initial_state is not None:
            self.state[: len(self.task.setpoint)] = self.task.initial_state
        self.on_the_way = deque([input] * (self.observer.dead_time if self.observer else 0))
        return self.reading()

    def step(self, input):
        self.steps += 1
        self.on_the_way.append(input + self.load * (self.observer is not None and self.steps > STEPS / 2))
        reached = self.controller.matcher.mean(self.state[None], self.on_the_way.popleft()[None])[0]
        self.state = reached + NOISE * self.scale * torch.from_numpy(self.random.normal(size=len(reached)))
        return self.reading()

    def reading(self):
        readings = self.state[: len(self.task.setpoint)].numpy()
        return self.random.normal(readings, self.observer.noise.numpy() if self.observer else 0)


def loaded(name):
    return stc.Controller.load(DATA / name, **(CODE_OF_THE_FIXTURES if "own_code" in name else {}))


def mean_total(controller):
    runs = [stc.simulate(OwnModel(controller), controller, steps=STEPS, seed=seed) for seed in range(RUNS)]
    assert not any(run.stopped for run in runs)
    return np.mean([run.total() for run in runs])


# As measured with the last release that kept each file's own way of deciding.
TOTALS = json.loads((DATA / "v12" / "older_totals.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", TOTALS)
def test_it_costs_at_most_three_percent_more(name):
    assert mean_total(loaded(name)) <= 1.03 * TOTALS[name]


@pytest.mark.parametrize("name", ["v1/learner.pt", "v2/route.pt", "v3/distilled.pt", "v5/learner.pt"])
def test_it_is_saved_again_as_todays(name, tmp_path):
    controller = loaded(name)
    controller.save(tmp_path / "again.pt")
    assert "outdated" not in torch.load(tmp_path / "again.pt")["controller"]
    reading = controller.task.state_bounds @ torch.tensor([0.3, 0.7]).double()
    torch.testing.assert_close(loaded(str(tmp_path / "again.pt")).start()(reading), controller.start()(reading))


def test_a_search_keeps_its_fitted_value_and_gets_what_it_lacked():
    saved, controller = torch.load(DATA / "v5" / "learner.pt")["controller"]["fields"], loaded("v5/learner.pt")
    assert torch.equal(controller.value.remainder.weights, saved["value"]["remainder"]["weights"])
    assert controller.window_rule.pushes.any()
    assert loaded("v2/learner.pt").estimation is not None
    assert loaded("v2/route.pt").reference is not None


def test_a_distilled_controller_takes_a_band_and_a_price():
    controller = loaded("v4/distilled.pt")
    setpoint, free = controller.task.setpoint, controller.start()(controller.task.setpoint)[0]
    band = [(setpoint.item() - 15, setpoint.item() + 15)]
    assert controller.start()(setpoint, band=band, input_price=[1.0])[0] == controller.task.input_bounds[0, 0] < free
