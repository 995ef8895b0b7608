"""A column that extracts in five stages. It settles within a step, so its ten states move along two directions."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import fsolve

import torch_stc as stc

FEEDS, VOLUME, TRANSFER = (0.6, 0.05), 5.0, 5.0


def rates(state, _, flows):
    liquid, gas = state.reshape(2, 5)
    transferred = TRANSFER * (liquid - gas**2)
    of_liquid = -flows[0] / VOLUME * np.diff(liquid, prepend=FEEDS[0]) - transferred
    return np.concatenate([of_liquid, flows[1] / VOLUME * np.diff(gas, append=FEEDS[1]) + transferred])


def column(state, flows):
    return odeint(rates, state, [0, 1], (flows,))[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_stc.RunWarning")
def test_it_is_not_taken_for_unstable():
    rest = fsolve(lambda z: [*rates(z[:10], 0, z[10:]), *z[4:6] - 0.3], [0.3] * 10 + [160, 200])[:10]
    task = stc.Task([(0, 1)] * 10, [(5, 500), (10, 1000)], setpoint=rest, initial_state=rest + 0.1)
    plant = stc.plants.from_numpy(column)
    run = stc.simulate(plant, stc.Learner(task, seed=0).learn(plant, episodes=10, progress=False).controller)
    assert run.messages <= 15
    assert run.late_error() < 0.05
