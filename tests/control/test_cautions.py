"""What a run says, and does not say, of a plant that has not changed."""

import warnings

import numpy as np
import pytest

import torch_stc as stc
from experiments import room
from experiments.scoreboard.trials import Trial
from experiments.support.homes import DAY, RoomThroughAYear
from tests.helpers import QUICK, Oven


def test_a_load_that_a_timer_leaves_unanswered_gets_a_warning(oven):
    controller = QUICK.plan(oven.model, Oven.task(max_hold=60, message_cost=1.0))
    with pytest.warns(stc.RunWarning, match="during one silence.*wake=True"):
        stc.simulate(Oven(-70, 125), controller, initial_state=[50], steps=200, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stc.simulate(Oven(-15, 125), controller, initial_state=[50], steps=200, seed=0)


def test_so_does_one_that_is_taken_for_a_spike_at_first_but_a_spike_does_not(oven):
    controller = QUICK.plan(oven.model, Oven.task(max_hold=12, message_cost=1.0))
    spiked, loaded = controller.start(), controller.start()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for live, readings in ((spiked, [50, 50, 50, 98, 50.1]), (loaded, [50, 50, 50, 98])):
            assert [int(live([reading])[1]) for reading in readings][2:4] == [12, 1]
    with pytest.warns(stc.RunWarning, match="during one silence"):
        loaded([98.5]), loaded([99])


def test_a_setpoint_beyond_the_data_gets_a_warning():
    def unicycle(x, u):
        return x + 0.1 * np.stack([u[..., 0] * np.cos(x[..., 2]), u[..., 0] * np.sin(x[..., 2]), u[..., 1]], -1)

    states, inputs = np.split(np.random.default_rng(0).uniform(-1, 1, (80, 5)) * [1, 1, 0.5, 1, 1], [3], 1)
    task = stc.Task([(-2, 2), (-2, 2), (-3, 3)], [(-1, 1), (-2, 2)], message_cost=0.01)
    controller = QUICK.plan(stc.GPDynamics.fit(stc.Transitions(states, inputs, unicycle(states, inputs))), task)
    with pytest.warns(stc.RunWarning, match="where the model has no data"):
        controller.start()([-0.5, 0, 2.8], setpoint=[-1, 0, 2.8])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        controller.start()([0, 0, 0.3], setpoint=[0.5, 0.1, 0.3])


def test_a_stuck_valve_behind_a_coarse_sensor_names_both_causes(waking_oven):
    class Stuck(Oven):
        def step(self, input):
            return [round(super().step([50])[0] / 2) * 2]

    with pytest.warns(stc.RunWarning, match="the sensor or the actuator is stuck"):
        stc.simulate(Stuck(), waking_oven, initial_state=[50], setpoint=[60], steps=200, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("aired", [False, True])
def test_an_unchanged_room_is_no_drift(aired, tmp_path):
    _, learner = room.fitted(Trial("", 3, tmp_path, None, {}))
    plant = RoomThroughAYear(aired=aired)
    run = stc.simulate(plant, learner.controller, steps=15 * DAY, setpoint=plant.schedule(16 * DAY), seed=3)
    assert not (run.drifts | run.faults | run.degraded).any()


@pytest.mark.slow
def test_a_fridge_and_a_heater_on_relays_never_run_together():
    class Fermenter:
        random = np.random.default_rng(0)

        def reset(self, state=None):
            self.beer, self.air, self.coil = 20.0, 20.0, 0.0
            return [self.beer]

        def step(self, input):
            self.coil += (float(input[0]) - self.coil) / 3
            self.air += (self.beer - self.air) / 12 + (21 - self.air) / 80 + 0.38 * float(input[1]) - 0.44 * self.coil
            self.beer += (self.air - self.beer) / 50 + 0.004
            return [round(16 * self.random.normal(self.beer, 0.02)) / 16]

    task = stc.Task([(12, 24)], [(0, 1)] * 2, setpoint=[18], input_levels=[[0, 1]] * 2, max_hold=40, message_cost=0.01)
    learner = stc.Learner(task, planner=QUICK, observer=True, seed=0).learn(
        Fermenter(), episodes=2, steps=300, progress=False
    )
    run = stc.simulate(Fermenter(), learner.controller, steps=600)
    assert not run.inputs.prod(1).any()
    assert run.late_error() < 0.1
