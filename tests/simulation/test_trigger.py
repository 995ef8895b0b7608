import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, heater_step, heater_task


def moved(reading, last_sent, elapsed):
    return (reading - last_sent).abs().max() > 2


def test_it_sends_at_the_first_step_at_which_it_fires():
    run = stc.simulate(Heater(), lambda _: ([100], 30), steps=60, trigger=moved)
    sent, states = run.message_steps, run.states[:, 0]
    early = run.early[1:]
    assert early[:5].all()
    assert (states[sent].diff()[early] > 2).all()
    assert (states[sent[1:] - 1] - states[sent[:-1]] <= 2).all()


def test_it_waits_for_min_hold_and_the_controller_hears_the_true_silence(oven):
    controller, asked = stc.baselines.periodic_lqr(oven.model, Oven.task(min_hold=3), hold=10), []
    run = stc.simulate(Oven(), controller, seed=0, trigger=lambda *seen: asked.append(seen[2]) or True)
    assert (set(asked), set(run.message_steps.diff().tolist())) == ({3}, {3})
    live = controller.start()
    orders = [live(run.states[step], elapsed=3)[0] for step in run.message_steps]
    torch.testing.assert_close(torch.stack(orders), run.inputs[run.message_steps])


def test_each_run_of_an_evaluation_has_its_own(controller, task):
    options = {"steps": 20, "trigger": lambda reading, last, _: (reading - last).norm() > 0.2}
    result = stc.evaluate(stc.plants.Pendulum(), controller, task, runs=3, progress=False, **options)
    for run in result.runs:
        alone = stc.simulate(stc.plants.Pendulum(), controller, initial_state=run.states[0], **options)
        assert run.early.any()
        assert torch.equal(run.message_steps, alone.message_steps)


def test_what_is_refused(controller):
    for trigger, message in (
        (3, "must be a function"),
        (lambda x, *_: x > 0, "one bool"),
        (lambda *_: None, "one bool"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            stc.simulate(stc.plants.Pendulum(), controller, trigger=trigger)
    with pytest.raises(ValueError, match="message_budget"):
        stc.simulate(Heater(), QUICK.plan(heater_step, heater_task(message_budget=(5, 20))), trigger=moved)
