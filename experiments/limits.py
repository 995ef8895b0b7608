"""State limits, a relay beside the best thermostat, and gym-electric-motor's DC motor, which trips at 210 A."""

import itertools
from dataclasses import replace

import numpy as np

import torch_stc as stc

from .scoreboard import LOWER, Benchmark, Column, Table
from .support import chip
from .support.textbook import Case

FREE = (-np.inf, np.inf)
STAGE = stc.Task([(-2, 2), (-1.5, 1.5)], [(-2, 2)], initial_state=[1.8, 0], state_limits=[FREE, (-0.5, 0.5)])
CASES = {
    "stage, speed ±0.5": Case(lambda: stc.plants.from_ode(lambda x, u: [x[1], u[0]], 0.1), STAGE),
    "CartPole, angle ±0.08": Case(
        stc.plants.CartPole,
        stc.plants.CartPole().task(initial_state=[1, 0, 0, 0], state_limits=[FREE, FREE, (-0.08, 0.08), FREE]),
        200,
    ),
    "TwoTanks, first level ≤ 0.34": Case(
        stc.plants.TwoTanks, stc.plants.TwoTanks().task(state_limits=[(-np.inf, 0.34), FREE])
    ),
}
RELAY = stc.Task([(15, 85)], [(0, 100)], initial_state=[20], setpoint=[45], message_cost=0.01, input_levels=[[0, 100]])
MOTOR = stc.Task([(0, 200), (-210, 210)], [(-1, 1)], setpoint=[100, 0], state_limits=[FREE, (-200, 200)])
# The default cost also charges for the current, so it trades a slower approach for less of it.
MOTORS = {"the speed": replace(MOTOR, cost=stc.SaturatingCost(np.diag([1e-4, 0]))), "both states": MOTOR}

TOTAL, MESSAGES = Column("Total", better=LOWER), Column("Messages", ".3g")
LIMITS = Table(
    "limits",
    "Plant and limit",
    TOTAL,
    MESSAGES,
    Column("Late error", ".3f"),
    Column("Breach", ".2%", LOWER, least=0.005, summary=max),
    Column("Breach in episodes 1–2", ".2%", LOWER, least=0.02, summary=max),
    Column("In 3–10", ".2%", LOWER, least=0.005, summary=max),
)
RELAYS = Table("relay", "Plant", TOTAL, Column("The best thermostat's"))
ON_THE_MOTOR = Table(
    "motor",
    "Cost on",
    Column("Trips", ".0f", LOWER, summary=sum),
    Column("Peak current", ".1f", LOWER, 0.005, summary=max),
    Column("Final speed"),
    MESSAGES,
    TOTAL,
)


def heater():
    return stc.plants.from_numpy(lambda x, u: x + 0.05 * (20 - x + 0.6 * u))


def learn_within_limits(name, seed):
    case = CASES[name]
    return stc.Learner(case.task, seed=seed).learn(case.plant(), steps=case.steps, progress=False)


def limited(trial):
    """The breach is the worst from the task's start and from three nearer ones."""
    case, learner = CASES[trial.case], learn_within_limits(trial.case, trial.seed)
    starts = [case.task.setpoint.lerp(case.task.initial_state, share) for share in (1, 0.7, 0.4, 0.15)]
    runs = [stc.simulate(case.plant(), learner.controller, steps=case.steps, initial_state=start) for start in starts]
    learning = [entry["breach"] for entry in learner.history]
    breaches = max(run.breach() for run in runs), max(learning[:2]), max(learning[2:])
    yield LIMITS.row(trial.case, runs[0].total(case.task), runs[0].messages, runs[0].late_error(), *breaches)
    if chip.HAS_TOOLS:
        yield chip.on_the_chip(trial.case, case, learner.controller)


def relay(trial):
    controller = stc.Learner(RELAY, seed=trial.seed).learn(heater(), progress=False).controller
    yield RELAYS.row(trial.case, stc.simulate(heater(), controller).total(RELAY), *trial.rival(best_thermostat))


def best_thermostat():
    """Return the lowest total of on-off control over periods, hystereses and offsets."""

    def run(period, hysteresis, offset):
        power = [100.0]

        def thermostat(x):
            if abs(x[0] - 45 - offset) > hysteresis:
                power[0] = 100.0 * float(x[0] < 45 + offset)
            return power, period

        return stc.simulate(heater(), thermostat, initial_state=RELAY.initial_state)

    settings = itertools.product(range(1, 11), (0, 0.5, 1, 2, 3), (-1, -0.5, 0, 0.5, 1))
    return min(run(*setting).total(RELAY) for setting in settings)


def motor(trial):
    import gym_electric_motor

    env = gym_electric_motor.make("Cont-SC-PermExDc-v0", visualization=[])
    scale = env.unwrapped.limits
    plant = stc.plants.from_gymnasium(env, to_state=lambda observation: (observation[0] * scale)[[0, 2]])
    learner = stc.Learner(MOTORS[trial.case], seed=trial.seed).learn(plant, steps=500, progress=False)
    run = stc.simulate(plant, learner.controller, steps=2000, seed=trial.seed)
    trips = sum(entry["stopped"] is not None for entry in learner.history) + run.failed
    peak, speed = run.states[:, 1].abs().max(), run.states[-1, 0]
    yield ON_THE_MOTOR.row(trial.case, trips, peak, speed, run.messages, run.total())


BENCHMARKS = [
    Benchmark(limited, list(CASES)),
    Benchmark(relay, ["heater on a relay"]),
    Benchmark(motor, list(MOTORS), seeds=[100], module="gym_electric_motor"),
]


def pictures(trial):
    name, case = next(iter(CASES.items()))
    run = stc.simulate(case.plant(), learn_within_limits(name, trial.seed).controller, steps=case.steps)
    yield "limits", run.plot(state_names=["position", "speed"], input_names=["force"])
