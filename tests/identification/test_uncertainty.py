"""What identification does not know reaches the GPs, the forecasts and the draws."""

import copy

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Oven, oven_log


@pytest.fixture(scope="module")
def short():
    """The oven from a fifth of the data."""
    return stc.Learner(Oven.task(), planner=QUICK, observer=True, seed=0).fit(oven_log(80))


def ends_of_a_step(model, draws=40):
    plant, ends = stc.plants.from_model(model, seed=0), []
    for _ in range(draws):
        plant.reset([20])
        ends.append([plant.step([100]).item() for _ in range(60)][-1])
    return np.array(ends)


@pytest.mark.slow
def test_draws_spread_around_the_truth_and_less_with_more_data(oven, short):
    plant = Oven()
    plant.reset()
    truth = [plant.step([100]) for _ in range(60)][-1][0]
    few, many = ends_of_a_step(short.model), ends_of_a_step(oven.model)
    assert few.min() < truth < few.max()
    assert many.min() < truth < many.max()
    assert few.var() - Oven.NOISE**2 > 2 * (many.var() - Oven.NOISE**2)


def test_the_gps_and_the_model_have_the_variance_of_the_draws(short):
    model, point = short.model, torch.cat([short.observer.typical + 3, torch.tensor([100.0])])[None]
    predicted, plant, reached = model.predict(point[:, :-1], point[:, -1:]), stc.plants.from_model(model, seed=0), []
    for gp, variance in zip(model.gps, predicted.variance[0], strict=True):
        assert (gp(point).variance + gp.likelihood.noise).item() == pytest.approx(variance.item(), rel=1e-4)
    for _ in range(300):
        plant.reset()
        reached.append(plant._draw(point[:, :-1], point[:, -1:])[0] - predicted.mean[0])
    of_draws = torch.stack(reached).square().mean(0) + model.hyperparameters.noise_variances
    torch.testing.assert_close(of_draws, predicted.variance[0], rtol=0.3, atol=0)
    assert (predicted.variance > 2 * model.hyperparameters.noise_variances).any()


def test_a_forecasts_band_widens_where_the_parameters_matter(short):
    certain, run = copy.deepcopy(short), ([[20.0]] * 5, [[0]] * 4 + [[100]] * 60)
    certain.model.uncertainty.draws.zero_()
    certain.model.uncertainty.dead_times.fill_(short.observer.dead_time)
    ours, without = short.forecast(*run), certain.forecast(*run)
    torch.testing.assert_close(ours.mean, without.mean)
    assert ours.variance[-1] > without.variance[-1]


def test_it_survives_saving_and_a_state_dict(short, oven, tmp_path):
    short.save(tmp_path / "short.pt")
    other = copy.deepcopy(oven.model)
    other.load_state_dict(short.model.state_dict())
    for model in (stc.Learner.load(tmp_path / "short.pt").model, other):
        np.testing.assert_array_equal(ends_of_a_step(model, 3), ends_of_a_step(short.model, 3))
