from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.poles import POLES, succeeded
from tests.helpers import QUICK, uniform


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
    assert controller.reference is not None
    assert succeeded(pole, run)
    assert run.messages <= 25

    # The reference and the value do not depend on the pieces, so they are not planned again.
    controller = stc.Controller.load(tmp_path / "pole.pt")
    controller.objective.task = replace(task, segments=8)
    in_pieces = stc.simulate(pole.plant(), controller, steps=pole.steps, seed=0)
    assert succeeded(pole, in_pieces)
    assert in_pieces.messages < run.messages
    assert in_pieces.total() < 1.02 * run.total()


def test_a_plant_that_feedback_can_settle_gets_no_reference(controller):
    assert controller.reference is None


@pytest.mark.parametrize("prior_mean", ["linear", "identity", "zero"])
def test_the_model_has_no_seam_where_a_pendulum_hangs(prior_mean):
    # A second state that follows the first makes the data collinear, which the linear mean answers with a decay.
    angle, rate, input, noise = (uniform(0, 150, 4) * torch.tensor([np.pi, 3, 1, 1e-3])).T
    states = torch.stack([angle, rate, rate + noise], 1)
    spin = 0.9 * rate + 0.2 * (angle.sin() + input) + 0.05 * rate * rate.abs()
    data = stc.Transitions(states, input[:, None], torch.stack([angle + 0.1 * rate, spin, spin], 1))
    model = stc.GPDynamics.fit(data, angles=[0], prior_mean=prior_mean)
    for side in (1, -1):
        assert model.linearise([side * 3.14, 0, 0], [0])[0][0, 0].item() == pytest.approx(1, abs=0.01)
