import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import torch_stc as stc
from torch_stc.dynamics import Observer
from torch_stc.dynamics.first_order import FirstOrderMatcher
from torch_stc.dynamics.posterior import linear_posterior
from torch_stc.estimation import Predictor, filter, prediction
from torch_stc.identification import Run, likelihood
from torch_stc.identification.likelihood import Filtered
from torch_stc.identification.records import Records
from torch_stc.identification.structure import Parts, Structure

STEPS = 12


def tensor(value):
    return torch.tensor(np.array(value), dtype=torch.float64)


def joint(flow, input_gain, kicks, mean, covariance, inputs):
    """Return the mean and covariance of all states of a linear system at once, with no recursion on readings."""
    size, count = len(flow), len(inputs) + 1
    spread = np.block(
        [[np.linalg.matrix_power(flow, max(i - j, 0)) * (i >= j) for j in range(count)] for i in range(count)]
    )
    sources = np.kron(np.eye(count), kicks)
    sources[:size, :size] = covariance
    return spread @ np.concatenate([mean, *(inputs @ input_gain.T)]), spread @ sources @ spread.T


@pytest.mark.parametrize("seed", range(4))
def test_with_one_mode_it_is_gaussian_conditioning(seed, monkeypatch):
    monkeypatch.setattr(prediction, "ON_A_TIMER", prediction.ON_A_TIMER._replace(drifts=(0.05,), shares=(1.0,)))
    monkeypatch.setattr(filter, "START_DEVIATIONS", (1.0,))
    random, zero, endless = np.random.default_rng(seed), np.zeros(2), [[-np.inf, np.inf]]
    slope, inputs = random.uniform(-0.7, 0.7, (2, 3)), random.normal(size=(STEPS, 1))
    tables = {"noise": [0.1], "input_variance": [0.0], "reach": endless, "region": [[-9, 9]] * 2, "start": zero}
    tables |= {"start_covariance": 0 * np.eye(2), "typical_covariance": np.eye(2)}
    observer = Observer(0, False, **{name: tensor(table) for name, table in tables.items()})
    matcher = FirstOrderMatcher(linear_posterior(*map(tensor, (np.zeros(3), zero, slope, [0.01, 0.02]))))
    found = filter.Filter(Predictor(matcher, observer, tensor([1.0])), ())

    flow, input_gain = np.vstack([slope, [0, 0, 1]]), np.vstack([slope[:, 2:], [0]])
    mean, covariance = joint(
        flow, input_gain, np.diag([0.01, 0.02, 0.05**2]), np.zeros(3), np.diag([1, 1, 0.05**2]), inputs
    )
    readings = random.multivariate_normal(mean, covariance)[::3] + random.normal(0, 0.1, STEPS + 1)
    readings[[3, 4, 9]] = np.nan
    modes = found.start(1)
    for step, reading in enumerate(readings):
        if step:
            modes = found.advance(modes, tensor(inputs[step - 1 : step]))
        modes, _ = found.read(modes, tensor([[reading]]))

    seen = 3 * np.flatnonzero(np.isfinite(readings))
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)] + 0.01 * np.eye(len(seen)), covariance[seen, -3:]).T
    state, spread, load = found.belief(modes)[:3]
    assert torch.cat([state, load], 1)[0].tolist() == pytest.approx(
        mean[-3:] + gain @ (readings[seen // 3] - mean[seen])
    )
    assert spread[0].numpy() == pytest.approx(covariance[-3:, -3:] - gain @ covariance[seen, -3:])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loaded", [False, True])
def test_identifications_likelihood_is_the_joint_density(seed, loaded, monkeypatch):
    random, logs = np.random.default_rng(seed), np.log([0.05, 0.1, 0.02, 0.3, 0.5])
    structure = Structure(1, 1, 0, (0,), np.array([0.3]), np.zeros((0, 3)), np.ones(3), loaded)
    slope, input_gain, inputs = (
        np.array([[-0.2, -0.3, 0]]),
        random.normal(size=(2, 1)),
        random.uniform(-1, 1, (STEPS, 1)),
    )
    parts = Parts(
        slope,
        input_gain,
        logs[:2],
        logs[2:3],
        logs[3:4],
        [0.4],
        [0],
        logs[4:],
        np.log([0.07, 0.2, 0.1] * loaded),
        [],
        [],
        [],
        [],
        np.zeros((0, 1)),
    )

    flow, kicks = np.array([[1, 0.3], [-0.2, 0.7]]), np.diag([0.05**2, 0.1**2]) + 0.02**2 * input_gain @ input_gain.T
    # The load's pair comes after the state, and acts only if the model has one.
    turn = [[np.cos(0.1), np.sin(0.1)], [-np.sin(0.1), np.cos(0.1)]]
    flow = np.block([[flow, input_gain * [loaded, 0]], [np.zeros((2, 2)), np.array(turn)]])
    kicks, start = block_diag(kicks, 0.07**2 * np.eye(2)), np.diag([0.3, 0.5, 0.2, 0.2]) ** 2
    mean, covariance = joint(flow, np.pad(input_gain, ((0, 2), (0, 0))), kicks, [0.1, 0.4, 0, 0], start, inputs)
    density = multivariate_normal(mean[4::4], covariance[4::4, 4::4] + 0.3**2 * np.eye(STEPS))
    readings = density.rvs(random_state=random)
    records = Records([Run(tensor([0.1, *readings])[:, None], tensor(inputs))], stc.Task([(-1, 1)], [(-1, 1)]))
    # The records have their own units, and the model above is in the task's.
    records.readings[:, 0, 0], records.targets[0], records.inputs[:, 0] = [0.1, *readings], readings, inputs
    monkeypatch.setattr(likelihood, "OUTLYING", 1e3)
    loss = Filtered(structure, parts.flat(), records).loss(records.counted)
    assert -loss - STEPS * np.log(2 * np.pi) / 2 == pytest.approx(density.logpdf(readings))
