import numpy as np
import torch

import torch_stc as stc
from torch_stc.estimation.identification import Run, identify
from torch_stc.estimation.identification.form import Dynamics
from torch_stc.estimation.identification.records import Records
from torch_stc.estimation.identification.search import Search


def test_the_gps_follow_the_fitted_model_far_from_the_data_too():
    """With a plane of their own, they could run away where the fitted model is stable."""
    random, task = np.random.default_rng(0), stc.Task([(-1, 1)], [(-1, 1)])
    inputs, states = random.uniform(-1, 1, 300), [0.0]
    for input in inputs:
        states.append(0.7 * states[-1] + 0.2 * np.sin(4 * states[-1]) + 0.3 * input)
    runs = [Run(torch.tensor(states + 0.003 * random.normal(size=301))[:, None], torch.tensor(inputs)[:, None])]
    options = {"effort": "quick", "buffered": False, "prior_mean": "linear", "device": torch.device("cpu")}
    model, fit = identify(runs, task, None, **options), Search(Records(runs, task)).best(None, thorough=False)
    assert fit.parts.weights.size
    points = np.array([[0.3, 0.5], [-60, 0], [80, 1]])
    expected = Dynamics(fit.form, fit.form.split(fit.theta[None]))(points[None])[0]
    np.testing.assert_allclose(model.predict(points[:, :1], points[:, 1:]).mean, expected, atol=1e-3)
