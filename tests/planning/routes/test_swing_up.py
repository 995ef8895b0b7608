import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.poles import POLES, succeeded
from tests.helpers import QUICK
from torch_stc.control.policies.lookahead import Reference


@pytest.mark.slow
def test_the_cart_pole_swings_up_and_a_saved_reference_stays(tmp_path):
    pole, random = POLES["cart-pole"], np.random.default_rng(0)
    task, plant = pole.task(), stc.plants.from_ode(pole.f, pole.dt)
    states, inputs = random.uniform(*task.state_bounds.T, (400, 4)), random.uniform(-10, 10, (400, 1))
    states[:40] /= 10  # Episodes, too, leave more data near the top.
    reached = [(plant.reset(state), plant.step(input))[1] for state, input in zip(states, inputs, strict=True)]
    model = stc.GPDynamics.fit(stc.Transitions(states, inputs, torch.stack(reached)), angles=[2])
    QUICK.plan(model, task).save(tmp_path / "pole.pt")
    controller = stc.Controller.load(tmp_path / "pole.pt")
    run = stc.simulate(pole.plant(), controller, steps=pole.steps, seed=0)
    assert controller.part(Reference) is not None
    assert succeeded(pole, run)
    assert run.messages <= 25


def test_a_plant_that_feedback_can_settle_gets_no_reference(controller):
    assert controller.part(Reference) is None
