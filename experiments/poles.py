"""Swing-ups from hanging: two plants of four states, and Gymnasium's Pendulum-v1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import torch_stc as stc

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support.textbook import NoisySensors

RUNS, LAST_STEPS = 4, 20
TRIALS = {"cart-pole": (3, 5, 7, 10), "rotary": (10,)}
SUCCESS = Column("Runs that succeed", ".0%", HIGHER, least=0.1)
SWING_UPS = Table("swing-ups", "Plant and trials", SUCCESS, Column("Messages", ".0f"), Column("Steps", ".0f"))
RETURNS = Table(
    "gymnasium", "Episodes", Column("Mean return", ".0f", HIGHER), Column("Mean messages", ".1f", LOWER, 0.05)
)


def cart_pole(x, u):
    """PILCO's: a cart of 0.5 kg with friction, and a uniform rod of 0.5 kg and 0.5 m, pushed in N."""
    sin, cos = np.sin(x[2]), np.cos(x[2])
    mass = np.array([[1.0, 0.125 * cos], [0.125 * cos, 0.5 * 0.25 / 3]])
    cart, rod = np.linalg.solve(mass, [u[0] - 0.1 * x[1] + 0.125 * sin * x[3] ** 2, 0.125 * 9.82 * sin])
    return [x[1], cart, x[3], rod]


def rotary(x, u):
    """A Furuta pendulum of desk size: an arm of 85 mm and a rod of 24 g and 129 mm, on a motor driven in V."""
    sin, cos = np.sin(x[2]), np.cos(x[2])
    arm_inertia, rod_inertia, coupling = 4.0e-4, 1.33e-4, 1.32e-4
    mass = np.array([[arm_inertia + rod_inertia * sin**2, coupling * cos], [coupling * cos, rod_inertia]])
    torque = 0.005 * (u[0] - 0.042 * x[1]) - 3e-4 * x[1]
    on_arm = torque + coupling * sin * x[3] ** 2 - 2 * rod_inertia * sin * cos * x[1] * x[3]
    on_rod = 0.0152 * sin + rod_inertia * sin * cos * x[1] ** 2 - 1e-5 * x[3]
    arm, rod = np.linalg.solve(mass, [on_arm, on_rod])
    return [x[1], arm, x[3], rod]


class Pole(NamedTuple):
    f: Callable
    dt: float
    speeds: tuple[float, float]
    reach: float  # of the first state
    force: float
    weights: list[float]
    within: float  # how near its setpoint the first state must end
    steps: int = 60

    def task(self):
        return stc.Task(
            [(-half, half) for half in (self.reach, self.speeds[0], np.pi, self.speeds[1])],
            [(-self.force, self.force)],
            initial_state=[0, 0, np.pi, 0],
            cost=stc.SaturatingCost(np.diag(self.weights)),
            angles=[2],
            max_hold=5,
            message_cost=0.05,
        )

    def plant(self):
        return NoisySensors(stc.plants.from_ode(self.f, self.dt), 0.01)


POLES = {
    "cart-pole": Pole(cart_pole, 0.05, (5, 15), 2, 10, [2, 0.01, 1, 0.005], 0.1),
    "rotary": Pole(rotary, 0.025, (20, 30), 2.5, 5, [0.5, 0.002, 1, 0.002], 0.35, 100),
}


def succeeded(pole, run):
    """Return whether the last steps all lie near upright."""
    errors = run.task.error(run.states[-LAST_STEPS:]).abs().amax(0)
    return bool(run.stopped is None and errors[0] <= pole.within and errors[2] <= np.radians(10))


def swing_up(trial):
    pole = POLES[trial.case]
    plant, learner = pole.plant(), stc.Learner(pole.task(), seed=trial.seed, buffered=True)
    for count in TRIALS[trial.case]:
        learner.learn(plant, episodes=count - len(learner.history), steps=pole.steps, progress=False)
        runs = [stc.simulate(plant, learner.controller, steps=pole.steps, seed=run) for run in range(RUNS)]
        success, messages = np.mean([(succeeded(pole, run), run.messages) for run in runs], 0)
        yield SWING_UPS.row(f"{trial.case}, {count}", success, messages, pole.steps)


def angle_and_rate(observation):
    cos, sin, rate = observation
    return [np.arctan2(sin, cos), rate]


def in_gymnasium(trial):
    """It is scored by the environment's own rewards, over reset seeds 0 to 19."""
    import gymnasium

    cost = stc.QuadraticCost(np.diag([1, 0.1]))
    task = stc.Task([(-np.pi, np.pi), (-8, 8)], [(-2, 2)], angles=[0], cost=cost, message_cost=0.3)
    env = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make(trial.case))
    plant, learner = stc.plants.from_gymnasium(env, to_state=angle_and_rate), stc.Learner(task, seed=trial.seed)
    for count in (1, 10):
        learner.learn(plant, episodes=count - len(learner.history), steps=200, progress=False)
        runs = [stc.simulate(plant, learner.controller, steps=200, seed=seed) for seed in range(20)]
        returns = list(env.return_queue)[-len(runs) :]
        yield RETURNS.row(str(count), np.mean(returns), np.mean([run.messages for run in runs]))


BENCHMARKS = [
    Benchmark(swing_up, list(POLES), seeds=range(100, 104)),
    Benchmark(in_gymnasium, ["Pendulum-v1"], module="gymnasium"),
]
