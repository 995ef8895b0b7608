"""Swing up three plants of four states from hanging, and plot success against trials."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, quietly, save
from .support.textbook import NoisySensors

RUNS, LAST_STEPS = 4, 20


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


def pendubot(x, u):
    """Two uniform links of 0.5 kg and 0.6 m, driven at the shoulder in Nm. Both angles count from upright."""
    inner, outer, coupling = 0.24, 0.06, 0.09
    sin, cos = np.sin(x[0] - x[2]), np.cos(x[0] - x[2])
    mass = np.array([[inner, coupling * cos], [coupling * cos, outer]])
    on_inner = u[0] - 0.05 * x[1] - coupling * sin * x[3] ** 2 + 0.45 * 9.82 * np.sin(x[0])
    first, second = np.linalg.solve(mass, [on_inner, coupling * sin * x[1] ** 2 + 0.15 * 9.82 * np.sin(x[2])])
    return [x[1], first, x[3], second]


class Pole(NamedTuple):
    f: Callable
    dt: float
    speeds: tuple[float, float]
    reach: float  # of the first state, which is an angle if this is π
    force: float
    weights: list[float]
    within: float  # how near its setpoint the first state must end
    steps: int = 60

    def task(self):
        turning = self.reach == np.pi
        return stc.Task(
            [(-half, half) for half in (self.reach, self.speeds[0], np.pi, self.speeds[1])],
            [(-self.force, self.force)],
            initial_state=[np.pi * turning, 0, np.pi, 0],
            cost=stc.SaturatingCost(np.diag(self.weights)),
            angles=[0, 2] if turning else [2],
            max_hold=5,
            message_cost=0.05,
        )

    def plant(self):
        return NoisySensors(stc.plants.from_ode(self.f, self.dt), 0.01)


POLES = {
    "cart-pole": Pole(cart_pole, 0.05, (5, 15), 2, 10, [2, 0.01, 1, 0.005], 0.1),
    "rotary": Pole(rotary, 0.025, (20, 30), 2.5, 5, [0.5, 0.002, 1, 0.002], 0.35, 100),
    "pendubot": Pole(pendubot, 0.05, (12, 18), np.pi, 3.5, [1, 0.005, 1, 0.005], np.radians(10), 80),
}


def succeeded(pole, run):
    """Return whether the last steps all lie near upright."""
    errors = run.task.error(run.states[-LAST_STEPS:]).abs().amax(0)
    return bool(run.stopped is None and errors[0] <= pole.within and errors[2] <= np.radians(10))


def one_seed(name, seed, counts):
    """Return the (success, messages) of some runs after each number of trials."""
    pole, results = POLES[name], []
    plant, learner = pole.plant(), stc.Learner(pole.task(), seed=seed, buffered=True)
    for count in counts:
        with quietly():
            learner.learn(plant, episodes=count - len(learner.history), steps=pole.steps, progress=False)
            runs = [stc.simulate(plant, learner.controller, steps=pole.steps, seed=run) for run in range(RUNS)]
        results.append([(succeeded(pole, run), run.messages) for run in runs])
    return results


def main():
    arguments = parser(__doc__, seeds=range(100, 110))
    arguments.add_argument("--plants", nargs="+", choices=POLES, default=list(POLES))
    arguments.add_argument("--trials", type=int, nargs="+", default=[2, 3, 5, 10])
    options = arguments.parse_args()
    figure, panel = pyplot.subplots(figsize=(6.5, 3.8), layout="constrained")
    print_header("Plant", "Trials", "Runs that succeed", "Median messages", "Steps")
    for name in options.plants:
        jobs = [(name, seed, options.trials) for seed in options.seeds]
        success, messages = np.array(list(in_parallel(one_seed, jobs, options.jobs))).transpose(3, 1, 0, 2)
        for count, good, sent in zip(options.trials, success, messages, strict=True):
            print_row(name, count, f"{good.sum()} of {good.size}", f"{np.median(sent):g}", POLES[name].steps)
        panel.plot(options.trials, 100 * success.mean((1, 2)), "o-", label=name, clip_on=False)
    panel.set(xlabel="trials", ylabel="runs that succeed (%)", ylim=(0, 100), xticks=options.trials)
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)
    save(figure, options.output, "poles")


if __name__ == "__main__":
    main()
