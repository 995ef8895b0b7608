import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import Oven, drive, same_decisions, uniform
from torch_stc._core.batches import take
from torch_stc.distillation import imitation


def test_it_does_as_well_as_the_search(controller, distilled, task):
    def summed(each):
        return sum(
            stc.simulate(stc.plants.Pendulum(), each, initial_state=x).total(task) for x in 0.8 * uniform(0, 6, 2)
        )

    assert summed(distilled) < 1.03 * summed(controller)


def test_it_keeps_the_filter_and_takes_a_setpoint(distilled_oven):
    readings, messages = drive(Oven(-10), distilled_oven.start(), 200, setpoint=[60])
    assert readings[-50:].mean() == pytest.approx(60, abs=0.2)
    assert len(messages) < 26


def test_it_saves_and_loads(distilled, distilled_oven, tmp_path):
    distilled.save(tmp_path / "plain.pt")
    distilled_oven.save(tmp_path / "oven.pt")
    assert same_decisions(stc.Controller.load(tmp_path / "plain.pt"), distilled)
    loaded, own = (
        drive(Oven(), each.start(), 50)[1] for each in (stc.Controller.load(tmp_path / "oven.pt"), distilled_oven)
    )
    assert np.array_equal(loaded, own)


@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")
@pytest.mark.parametrize("kind", ["grid", "periodic", "self-triggered"])
@pytest.mark.slow
def test_other_controllers_distil_too(controllers, kind, task):
    policy, expert = (
        stc.simulate(stc.plants.Pendulum(), each) for each in (controllers[kind].distil(), controllers[kind])
    )
    assert policy.state_cost() < 1.1 * expert.state_cost()
    assert policy.messages <= 1.3 * expert.messages


def test_a_shortfall_is_reported(controllers, monkeypatch):
    monkeypatch.setattr(imitation, "ROUNDS", 1)
    monkeypatch.setattr(imitation, "fit_ranges", lambda design, *_: torch.ones_like(design[0]))
    with pytest.warns(stc.RunWarning, match="distilled controller costs"):
        controllers["periodic"].distil()


@pytest.mark.parametrize("size", [0, 1e3, 1e200])
def test_any_state_gets_an_allowed_order(distilled, size):
    input, hold = distilled(size * uniform(0, 4, 3, 2))
    assert (input.shape, hold.shape) == ((4, 3, 1), (4, 3))
    assert input.abs().max() <= 1.5
    assert 1 <= hold.min() <= hold.max() <= 10


@pytest.mark.parametrize("messages", [3, 4, 6])
def test_new_samples_come_from_all_runs(controller, monkeypatch, messages):
    fitting, runs = imitation._Imitation(controller), imitation.RUNS_PER_ROUND
    fitting.count, before = runs, len(fitting.samples.error)
    # Each run stays at a state of its own.
    each_round = take(fitting.samples.belief, np.zeros(runs, int))._replace(state=0.5 * uniform(0, runs, 2))
    monkeypatch.setattr(fitting, "run", lambda policy, count, seed, beliefs: beliefs.extend([each_round] * messages))
    fitting.aggregate(controller, 1)
    # A fair draw meets at least 1 - 1/e of the runs. Every k-th message would meet 1/k of them.
    assert len(fitting.samples.error[before:].unique(dim=0)) > 0.55 * runs
