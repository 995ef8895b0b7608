import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import Oven, OwnPlanner, pendulum_data


@pytest.mark.parametrize("state", [[0.3, -0.2], [2.5, 2.0]], ids=["near", "far"])
def test_draws_have_the_posteriors_moments(state):
    model = stc.GPDynamics.fit(pendulum_data(25, noise=0.01))
    plant, expected = stc.plants.from_model(model, seed=0), model.predict(state, [0.5])
    draws = torch.stack([(plant.reset(state), plant.step([0.5]))[1] for _ in range(600)])
    standard = (draws - expected.mean) / expected.variance.sqrt()
    assert standard.mean(0).abs().max() < 0.15
    assert standard.std(0).tolist() == pytest.approx([1, 1], abs=0.12)


def test_a_draw_lasts_for_the_run():
    """Far from the data, with x' = f(u) alone, steps differ by the noise and runs by the model's variance."""
    data = stc.Transitions([[0.0]], [[0.0]], [[0.0]])
    model = stc.GPDynamics(data, stc.Hyperparameters([[1e6, 1]], [1], [1e-6]), prior_mean="zero")
    plant = stc.plants.from_model(model)
    runs = torch.stack([stc.simulate(plant, lambda _: [5.0], steps=5, seed=seed).states[1:, 0] for seed in range(20)])
    assert runs.std(1).max() < 0.01
    assert runs[:, 0].std() > 0.5


def test_a_rehearsal_with_an_observer_is_like_the_rig(oven):
    imagined, real = (
        stc.simulate(plant, oven.controller, seed=0) for plant in (stc.plants.from_model(oven.model), Oven())
    )
    assert (imagined.states - real.states).abs().max() < 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("count", [15, 40])
def test_a_learners_bands_cover_also_on_few_transitions(task, count):
    inside = []
    for seed in range(20):
        model = stc.Learner(task, planner=OwnPlanner()).fit(pendulum_data(count, 2 * seed, 0.05)).model
        test = pendulum_data(100, 99 + 2 * seed, 0.05)
        found = model.predict(test.states, test.inputs)
        inside.append(((found.mean - test.next_states).abs() < 1.96 * found.variance.sqrt()).double().mean())
    assert 0.92 < np.mean(inside) < 0.99
