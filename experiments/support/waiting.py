"""What users wait for: learning and deciding, by the number of states and the amount of data, and the checks."""

from functools import partial

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import torch_stc as stc
from torch_stc.plants import from_model
from torch_stc.simulation.rehearsal import rehearse

from .common import peak_gigabytes, print_header, print_row, quietly
from .timings import timed

STATES, TRANSITIONS = (2, 4, 6, 8), (100, 1000, 10_000)
DECISIONS = 30


def chain_step(x, u):
    """Step inverted pendulums in a row, ``(..., n)``, which pull at their neighbours. Every second one has a motor."""
    angles, rates = np.split(x, 2, -1)
    pulls = np.sin(np.diff(angles, prepend=angles[..., :1], append=angles[..., -1:]))
    spin = np.sin(angles) - rates + 2 * np.diff(pulls)
    spin[..., ::2] += u
    return x + 0.1 * np.concatenate([rates, spin], -1)


def chain_task(n):
    return stc.Task([(-1, 1)] * n, [(-4, 4)] * -(-n // 4), initial_state=[0.3] * (n // 2) + [0] * (n // 2))


def milliseconds_per_decision(controller, states):
    return 1e3 * np.median([timed(lambda state=state: int(controller(state)[1]))[1] for state in states])


def measured(learner, seconds):
    """Return a row's cells, from the data's size on."""
    run = stc.simulate(stc.plants.from_numpy(chain_step), learner.controller)
    distilled, distilling = timed(learner.controller.distil)
    search, explicit = (
        milliseconds_per_decision(each, run.states[:DECISIONS]) for each in (learner.controller, distilled)
    )
    times = f"{seconds:.1f} s", f"{search:.1f} ms", f"{distilling:.0f} s", f"{explicit:.2f} ms"
    return (
        f"{len(learner.transitions):,}",
        *times,
        f"{peak_gigabytes(learner.device):.1f} GB",
        f"{run.late_error():.3f}",
    )


def time_episodes(n, device):
    learner, plant = stc.Learner(chain_task(n), seed=100, device=device), stc.plants.from_numpy(chain_step)
    with quietly():
        return measured(*timed(lambda: learner.learn(plant, progress=False)))


def time_log(count, device):
    task, random = chain_task(4), np.random.default_rng(0)
    states, inputs = random.uniform(-1, 1, (count, 4)), random.uniform(-4, 4, (count, 1))
    log = stc.Transitions(states, inputs, chain_step(states, inputs))
    with quietly():
        return measured(*timed(lambda: stc.Learner(task, device=device).fit(log)))


def rough_pendulum(x, u):
    return x + 0.2 * torch.stack([x[..., 1], 0.8 * x[..., 0].sin() - 0.9 * x[..., 1] + 1.1 * u[..., 0]], -1)


def time_checks(has_own_code):
    """Return the seconds of ``certify``, and of ``evaluate`` on the plant and on draws of the model."""
    code = {"prior_mean": rough_pendulum, "kernel": lambda size: MaternKernel(ard_num_dims=size)}
    plant = stc.plants.Pendulum(noise=0.003)
    learner = stc.Learner(plant.task(message_cost=0.3), seed=100, **code if has_own_code else {})
    with quietly():
        model, controller = learner.learn(plant, episodes=4, progress=False).model, learner.controller
        evaluate = partial(stc.evaluate, controller=controller, task=learner.task, runs=50, progress=False)
        calls = (
            partial(stc.certify, model, controller),
            *(partial(evaluate, each) for each in (plant, from_model(model))),
        )
        return [f"{timed(call)[1]:.1f} s" for call in calls]


def transfers():
    """Return the reads and the uploads that the stand-in counts for the pendulum, in two episodes and a rehearsal."""
    from tests import stand_in

    plant, device, found = stc.plants.Pendulum(), stand_in.install(), []
    learner = stc.Learner(
        plant.task(message_cost=0.3), planner=stc.MultiscalePlanner(resolution=32), seed=0, device=device
    )
    with quietly():
        controller = learner.learn(plant, episodes=2, steps=40, progress=False).controller
        found.append(stand_in.counts.copy())
        rehearse(controller, controller.predictor(), controller.objective.setpoint.expand(8, -1) + 0.45, 100)
        found.append(stand_in.counts - found[0])
    return [(f"{counts['reads']:,}", f"{counts['uploads']:,}") for counts in found]


def report_checks(alone):
    """Print what a user's own code costs, and how often a device would be waited for."""
    print_header("Prior", "`certify`", "`evaluate`, 50 runs", "The same on `from_model`")
    for name, has_own_code in (("The default", False), ("Equations and a Matérn kernel", True)):
        print_row(name, *alone(time_checks, has_own_code))
    print_header("Work", "Reads to the host", "Uploads")
    for name, cells in zip(
        ("`learn`, two episodes of 40 steps", "A rehearsal of 100 steps"), alone(transfers), strict=True
    ):
        print_row(name, *cells)


def report(alone, device):
    """Print the table. ``alone`` runs a function in a fresh process."""
    times = "Learning", "Decision", "`distil`", "Its decision"
    print_header("States", "From", "Transitions", *times, "Peak memory", "Late error")
    for n in STATES:
        print_row(n, "10 episodes", *alone(time_episodes, n, device))
    for count in TRANSITIONS:
        print_row(4, "a log", *alone(time_log, count, device))
