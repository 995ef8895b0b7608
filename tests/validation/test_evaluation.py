import numpy as np
import pytest
import torch
from scipy.stats import binom

import torch_stc as stc
from tests.helpers import QUICK, Oven, pendulum_data

# With the input limited to ±1, exactly the starts with |x| < 1 can be saved.
DOUBLING = stc.plants.from_numpy(lambda x, u: 2 * x + u)
TASK = stc.Task([(-2, 2)], [(-1, 1)])


def evaluate(**options):
    return stc.evaluate(DOUBLING, lambda x: -2 * x, TASK, **{"runs": 40, "steps": 30, "progress": False} | options)


def test_the_failing_starts_are_those_that_cannot_be_saved():
    result = evaluate()
    assert torch.equal(result.failing_starts, result.starts[result.starts[:, 0].abs() > 1])
    assert 0.3 < result.settled_share < 0.7
    assert result.messages.tolist() == [30] * 40
    assert result.coverage is None
    assert f"{result.settled.sum()} of 40" in str(result)


@pytest.mark.parametrize("confidence", [0.9, 0.99])
def test_the_bound_is_the_exact_binomial_one(confidence):
    result = evaluate(confidence=confidence)
    assert binom.sf(int(result.settled.sum()) - 1, 40, result.settled_lower_bound) == pytest.approx(1 - confidence)


def test_the_bound_at_its_extremes():
    assert evaluate(region=[(0.5, 0.5)]).settled_lower_bound == pytest.approx(0.05 ** (1 / 40))
    assert evaluate(region=[(1.5, 2)]).settled_lower_bound == 0


def test_the_seed_picks_the_starts():
    assert torch.equal(evaluate(seed=1).starts, evaluate(seed=1).starts)
    assert not torch.equal(evaluate(seed=1).starts, evaluate(seed=2).starts)


def test_a_run_that_ends_early_has_not_settled():
    lost = stc.plants.from_numpy(lambda x, u: x * float("nan"))
    result = stc.evaluate(lost, lambda x: -x, TASK, region=[(0, 0)], runs=2, progress=False)
    assert result.settled.tolist() == [False, False]
    assert "ended early 2" in str(result)


def test_coverage_tells_a_calibrated_model_from_an_overconfident_one(task, model):
    noisy = stc.GPDynamics.fit(pendulum_data(300, noise=0.02))
    controller, plant = QUICK.plan(noisy, task), stc.plants.Pendulum(noise=0.02)
    options = {"runs": 15, "region": [(-0.5, 0.5)] * 2, "progress": False}
    assert stc.evaluate(plant, controller, task, **options).coverage.min() > 0.85
    assert stc.evaluate(plant, controller, task, model=model, **options | {"runs": 3}).coverage.max() < 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": [(1, 0)]}, "region must be"),
        ({"confidence": 95}, "below 1"),
        ({"runs": 0}, "runs"),
        ({"safety_limits": [(-1, 1)]}, "outside safety_limits"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**options)


@pytest.mark.slow
def test_coverage_with_an_observer_is_that_of_the_filter(oven):
    options = {"runs": 12, "steps": 150, "region": [(40, 60)], "progress": False}
    drawn = stc.evaluate(stc.plants.from_model(oven.model), oven.controller, oven.task, **options)
    assert 0.85 < drawn.coverage.item() <= 1
    noisy = Oven()
    noisy.NOISE = 10 * Oven.NOISE
    assert stc.evaluate(noisy, oven.controller, oven.task, **options | {"runs": 2}).coverage < drawn.coverage - 0.1


@pytest.mark.parametrize("explicit", [False, True])
def test_coverage_with_disturbances_follows_their_rows(shed, explicit):
    air = 20 + 10 * np.sin(np.arange(200) / 10)[:, None]
    plant, model = stc.plants.from_model(shed.model, disturbances=air), shed.model if explicit else None
    found = stc.evaluate(plant, shed.controller, shed.task, runs=10, region=[(40, 50)], model=model, progress=False)
    assert found.coverage.item() > 0.6


def test_a_function_that_keeps_a_state_is_not_shared_between_runs():
    def late():
        on_the_way = [np.zeros(1)] * 2
        return stc.plants.from_numpy(lambda x, u: (on_the_way.append(u), 0.9 * x + 0.1 * on_the_way.pop(0))[1])

    controller = stc.baselines.periodic_lqr(([[0.9]], [[0.1]]), TASK, hold=5)
    options = {"runs": 6, "steps": 40, "progress": False}
    found, expected = (stc.evaluate(late(), controller, TASK, simulated=each, **options) for each in (None, False))
    torch.testing.assert_close(found.state_cost, expected.state_cost)


def test_the_tolerance_is_shown_in_the_plants_units():
    assert "up to 0.1 in state 0" in str(evaluate(runs=2))
