import pytest
import torch

import torch_stc as stc
from experiments.support.textbook import EXAMPLES
from experiments.support.yardsticks import measure, true_linearisation
from tests.helpers import pendulum_step


def test_the_pendulum_is_the_papers():
    plant = stc.plants.Pendulum()
    torch.testing.assert_close(pendulum_step(plant.reset(), torch.tensor([0.5])), plant.step([0.5]))


@pytest.mark.parametrize(
    ("name", "hold", "total"),
    [("Pendulum", 10, 4.92), ("CartPole", 7, 8.44), ("BatchReactor", 10, 2.07), ("TwoTanks", 10, 4.07)],
)
def test_periodic_lqr_reaches_totals_that_were_computed_independently(name, hold, total):
    kind, task, steps, _ = EXAMPLES[name]
    model, rest = true_linearisation(kind(), task)
    controllers = (
        stc.baselines.periodic_lqr(model, task, hold=hold, input_weight=weight, resting_input=rest)
        for weight in (0, 0.01, 0.1, 1)
    )
    assert min(measure(kind(), lqr, task, steps).total for lqr in controllers) == pytest.approx(total, abs=0.01)


def test_noise_has_its_size_and_follows_the_seed():
    def run(seed):
        return stc.simulate(stc.plants.Pendulum(noise=[0.1, 0]), lambda state: [0.0], steps=400, seed=seed)

    first = run(0)
    kicks = first.states[1:] - pendulum_step(first.states[:-1], first.inputs)
    assert kicks.std(0).tolist() == pytest.approx([0.1, 0], abs=0.01)
    assert torch.equal(first.states, run(0).states)
    assert not torch.equal(first.states, run(1).states)


def test_bad_input():
    with pytest.raises(ValueError, match="state has 2 entries, but CartPole takes 4"):
        stc.plants.CartPole().reset([0, 0])
    with pytest.raises(ValueError, match="noise"):
        stc.plants.Pendulum(noise=-1)
