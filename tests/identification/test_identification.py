import numpy as np
import pytest
import torch

import torch_stc as stc
from torch_stc.estimation.forecast import forecast
from torch_stc.identification import Run, identify
from torch_stc.identification.records import Records
from torch_stc.identification.search import Search

OPTIONS = {"effort": "quick", "buffered": False, "prior_mean": "linear", "device": torch.device("cpu")}


def test_the_gps_follow_the_fitted_model_far_from_the_data_too():
    """With a linear fit of their own, they could run away where the fitted model is stable."""
    random, task = np.random.default_rng(0), stc.Task([(-1, 1)], [(-1, 1)])
    inputs, states = random.uniform(-1, 1, 300), [0.0]
    for input in inputs:
        states.append(0.7 * states[-1] + 0.2 * np.sin(4 * states[-1]) + 0.3 * input)
    runs = [Run(torch.tensor(states + 0.003 * random.normal(size=301))[:, None], torch.tensor(inputs)[:, None])]
    model, fit = identify(runs, task, None, **OPTIONS), Search(Records(runs, task)).quick(None)
    assert fit.parts.weights.size
    points = np.array([[0.3, 0.5], [-60, 0], [80, 1]])
    readings, inputs = fit.filtered.records.reading_box, fit.filtered.records.input_box
    unit = np.hstack([box.to_unit(torch.tensor(points[:, [index]])) for index, box in enumerate((readings, inputs))])
    expected = readings.from_unit(torch.from_numpy(fit.filtered.dynamics(unit)))
    np.testing.assert_allclose(model.predict(points[:, :1], points[:, 1:]).mean, expected, atol=1e-3)


@pytest.mark.parametrize("jolt", [1, 8])
def test_a_forecasts_variance_counts_the_rare_jolts_that_the_fit_discounts(jolt):
    random, task = np.random.default_rng(0), stc.Task([(-1, 1)], [(-1, 1)])
    inputs, states = random.uniform(-1, 1, 800), [0.0]
    kicks = 0.02 * random.normal(size=800) * np.where(np.arange(800) % 25, 1, jolt)
    for input, kick in zip(inputs, kicks, strict=True):
        states.append(0.5 * states[-1] + 0.01 * input + kick)
    model = identify([Run(torch.tensor(states)[:, None], torch.tensor(inputs)[:, None])], task, None, **OPTIONS)
    assert forecast(model, task, states[1:21], inputs[1:21]).variance.item() == pytest.approx(kicks.var(), rel=0.2)
