"""Learning from held inputs, with a reading only now and then."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, heater_step, heater_task, total
from torch_stc.identification import likelihood
from torch_stc.identification.dataset import Dataset
from torch_stc.identification.likelihood import Filtered
from torch_stc.identification.records import Records
from torch_stc.identification.subspace import guess_model


def sparse_log(plant, readings=70, holds=(4, 15), inputs=(0, 100), step=lambda input: input):
    random = np.random.default_rng(0)
    rows, held = [plant.reset()], []
    for hold in random.integers(*holds, readings):
        held += [random.uniform(*inputs)] * hold
        rows += [[np.nan]] * (hold - 1) + [[plant.step([step(held[-1])]) for _ in range(hold)][-1]]
    return stc.Transitions.from_series(rows, held)


def test_the_likelihood_is_that_of_the_joint_gaussian(monkeypatch):
    monkeypatch.setattr(likelihood, "OUTLYING", 1e3)
    records = Records(Dataset(sparse_log(Heater(noise=0.3), 12)).runs(), heater_task())
    structure, theta = guess_model(Records(Dataset(sparse_log(Heater(), 60, (1, 2))).runs(), heater_task()), 1, 0)
    parts = structure.split(theta)._replace(log_noise=np.log([0.02]), log_process_noise=np.log([0.01]))
    a, b, noise = 1 + parts.slope[0, 0], parts.input_gain[0, 0], parts.noise[0]
    means, variances = [records.readings[0, 0, 0]], [noise]
    for input in records.inputs[:, 0, 0]:
        means.append(a * means[-1] + b * input + parts.slope[0, 1])
        variances.append(a**2 * variances[-1] + parts.process_noise[0] + b**2 * parts.input_variance[0])
    steps = records.counted[0].nonzero()[0] + 1
    covariance = a ** np.abs(steps - steps[:, None]) * np.array(variances)[np.minimum(steps, steps[:, None])]
    joint = multivariate_normal(np.array(means)[steps], covariance + noise * np.eye(len(steps)))
    expected = -joint.logpdf(records.readings[steps, 0, 0]) - len(steps) * np.log(2 * np.pi) / 2
    assert Filtered(structure, parts.flat(), records).loss(records.counted) == pytest.approx(expected)


@pytest.mark.slow
def test_with_an_observer_it_controls_as_from_a_dense_log(oven):
    learner = stc.Learner(Oven.task(), planner=QUICK, observer=True).fit(sparse_log(Oven()))
    sparse, dense = (total(stc.simulate(Oven(), each.controller, seed=0)) for each in (learner, oven))
    assert sparse < 1.05 * dense
    assert len(learner.transitions) == 0
    # No reading came within the dead time, and a response that begins the wrong way would fit as well.
    assert learner.observer.dead_time == Oven.DEAD_TIME


@pytest.mark.slow
def test_without_an_observer_the_gps_learn_a_curve():
    def curve(power):
        return 100 * (power / 100) ** 2

    model = stc.Learner(heater_task(), planner=QUICK).fit(sparse_log(Heater(noise=0.02), 120, step=curve)).model
    assert model.observer is None
    for power in (20.0, 50.0, 80.0):
        assert model.predict([40.0], [power]).mean.item() == pytest.approx(heater_step(40, curve(power)), abs=0.06)


@pytest.mark.slow
def test_two_sensors_that_are_never_read_together():
    random, state, rows = np.random.default_rng(0), np.zeros(2), []
    inputs = np.repeat(random.uniform(-1, 1, 60), 6)
    for step, input in enumerate(inputs):
        rows.append(np.where(step % 6 == np.array([0, 3]), random.normal(state, 0.003), np.nan))
        state = state + 0.1 * (np.array([input, state[0]]) - state)
    learner = stc.Learner(stc.Task([(-1, 1)] * 2, [(-1, 1)]), planner=QUICK).fit(
        stc.Transitions.from_series(rows, inputs)
    )
    assert learner.model.predict([0.3, 0.0], [0.5]).mean.tolist() == pytest.approx([0.32, 0.03], abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"readings": 10}, "10 readings with gaps between them are too few"),
        ({"inputs": (50, 50)}, "input 0 never varied"),
        ({"inputs": (50, 50.2), "readings": 40}, "do not show how the plant answers input 0"),
        ({"holds": (150, 200), "readings": 30}, "do not show how quickly it answers"),
    ],
    ids=["short", "constant", "faint", "too seldom"],
)
def test_a_thin_log_is_refused_with_what_it_lacks(options, cause, tmp_path):
    learner = stc.Learner(Oven.task(), planner=QUICK, observer=True)
    with pytest.raises(stc.DataError, match=cause):
        learner.fit(sparse_log(Oven(), **options))
    learner.save(tmp_path / "kept.pt")


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"min_hold": 4, "state_limits": [(15, 60)], "wake": True}], ids=["plain", "limited"]
)
def test_learning_sees_only_its_own_messages(oven, changes):
    learner = stc.Learner(Oven.task(max_hold=20, **changes), planner=QUICK, observer=True, seed=0)
    learner.learn(Oven(), episodes=4, steps=150, sparse=True, progress=False)
    messages, steps = sum(entry["messages"] for entry in learner.history), learner.pack()["transitions"]
    assert steps["next_states"].isfinite().sum() == messages - 4
    assert messages < 150
    assert stc.simulate(Oven(), learner.controller, seed=0).late_error() < 0.03
