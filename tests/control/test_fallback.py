"""A run that keeps costing far more than planned falls back, and says so."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Oven
from torch_stc.control.live import runs_of
from torch_stc.control.rules import fallback
from torch_stc.estimation import drift


class Stronger(Oven):
    """Its power moves three times as far from where it rests."""

    def step(self, input):
        return super().step([50 + 3 * (float(input[0]) - 50)])


@pytest.fixture(params=[False, True], ids=["timer", "windows"])
def controller(oven, request):
    return QUICK.plan(oven.model, Oven.task(max_hold=40, message_cost=0.01, wake=request.param))


def after(holds, *, wake=False):
    state = fallback.Fallback.start(1)
    for cost, move, *steps in holds:
        state = state.after(np.array([cost]), np.ones(1), np.array([move]), np.array(steps or [1]), wake)
    return bool(state.degraded[0])


def test_only_costly_holds_that_keep_moving_the_input_count():
    costly, saturated, calm = (20, 0.4), (20, 0), (1, 1)
    assert after([costly] * fallback.LEAD)
    assert after([costly, saturated, saturated] * fallback.LEAD)
    assert after([(20, 2)] * (fallback.LEAD // 4))
    assert not after([(20, 1), (20, 2), (20, 2), (20, 1), (20, 0.5)])
    assert not after([saturated] * 1000)
    assert not after(([costly] * (fallback.LEAD - 1) + [calm] * fallback.LEAD) * 10)
    assert after([costly] * fallback.LEAD + [calm] * (fallback.MESSAGES - 1))
    assert not after([costly] * fallback.LEAD + [calm] * fallback.MESSAGES)


def test_the_pushes_that_new_setpoints_ask_for_do_not_count():
    state, one = fallback.Fallback.start(1), np.ones(1)
    for _ in range(50):
        state = (
            state.after_a_new_setpoint(0.3 * one)
            .after(20 * one, one, one, one, wake=False)
            .after(20 * one, one, 2 * one, one, wake=False)
        )
        assert not state.degraded[0]


def test_a_long_calm_under_a_window_outweighs_a_load_that_keeps_coming_back():
    assert not after(([(20, 1, 1)] * 6 + [(1, 1, 30)]) * 100, wake=True)
    assert after(([(20, 1, 1)] * 6 + [(1, 1)]) * 100, wake=True)


def test_so_does_a_long_calm_on_a_timer_but_not_a_swing_that_is_read_as_it_passes_the_setpoint():
    assert not after(([(20, 1.4)] * 3 + [(1, 0, 20)] * 3) * 100)
    assert after(([(20, 1.4)] * 3 + [(1, 1, 20)] * 3) * 100)


@pytest.mark.slow
def test_a_loop_that_its_model_misleads_falls_back_and_calms_down(controller, monkeypatch):
    monkeypatch.setattr(drift, "ALARM", np.inf)
    live = controller.start()
    with pytest.warns(stc.RunWarning, match="fell back"):
        run = stc.simulate(Stronger(), live, steps=1500, seed=0)
    assert (live.status, "degraded" in repr(run)) == ("degraded", True)

    restarted = controller.start()
    restarted.load_state_dict(live.state_dict())
    torch.testing.assert_close(restarted([50.0]), live([50.0]))
    assert restarted.status == "degraded"

    monkeypatch.setattr(fallback, "COSTLY", np.inf)
    stubborn = stc.simulate(Stronger(), controller, steps=1500, seed=0)
    assert run.total() < stubborn.total()
    assert (run.states[1000:] - 50).square().mean() < 0.7 * (stubborn.states[1000:] - 50).square().mean()


@pytest.mark.slow
def test_drift_is_reported_first(controller):
    live = controller.start()
    with pytest.warns(stc.RunWarning):
        run = stc.simulate(Stronger(), live, steps=600, seed=0)
    assert runs_of(live).state.fallback.degraded.all()
    assert run.drifts.any()
    assert (run.drifts | run.degraded)[-1]


@pytest.mark.parametrize("load", [-70, 20])
def test_a_load_is_no_reason_even_if_the_input_cannot_answer_it(controller, load):
    assert not stc.simulate(Oven(load=load, since=100), controller, steps=800, seed=0).degraded.any()
