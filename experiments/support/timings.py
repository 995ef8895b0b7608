"""Timings that any release since 0.4 can run, since they use only the public API and the command line.

``python -m experiments.support.timings FOLDER`` prints them as JSON, for the ``torch_stc`` that is first on the path.
"""

import json
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import torch_stc as stc

from . import burst
from .hardware import RIGS, Running

RIG, SEED = RIGS["heater"]._replace(max_hold=40), 100
# The same heater, with both of its states measured.
WHOLE = RIG._replace(
    sensors=[RIG.sensors[0]._replace(state=state, noise=0, resolution=1e-9) for state in (0, 1)], dead_time=0
)


def timed(call):
    """Return the result and the seconds. The result must have reached the host, so that a GPU has finished."""
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def learned(rig, **options):
    learner = stc.Learner(rig.task(), seed=SEED, **options)
    return learner.learn(Running(rig), episodes=10, steps=rig.steps, progress=False)


def decisions(rig, controller):
    """Return the median seconds of a decision, and the mean total of some runs. A load comes a third of the way in."""
    task, seconds, totals = controller.task, [], []
    for seed in range(16):
        plant = Running(rig, seed, np.outer(np.arange(2 * rig.steps) >= rig.steps // 3, rig.load))
        live, reading, taken = controller.start(), plant.reset(), []
        while len(plant.outputs) < rig.steps:
            (input, hold), duration = timed(lambda: live(reading))  # noqa: B023
            reading, taken = [plant.step(input) for _ in range(int(hold))][-1], [*taken, duration]
        cost = float(task.cost(task.error(np.array(plant.outputs[: rig.steps]))).sum())
        seconds, totals = seconds + taken[1:], [*totals, cost + task.message_cost * len(taken)]
    return np.median(seconds), np.mean(totals)


def on_the_heater(folder):
    learner, learning = timed(lambda: learned(RIG, observer=True))
    served = {
        "with an observer": (RIG, learner.controller),
        "with windows too": (RIG, learner.planner.plan(learner.model, replace(learner.task, wake=True))),
        "with the whole state": (WHOLE, learned(WHOLE).controller),
        "distilled": (RIG, learner.controller.distil()),
    }
    found = {f"A decision, {name}": decisions(*each) for name, each in served.items()}
    yield "10 episodes with an observer", (learning, found["A decision, with an observer"][1])
    yield from found.items()
    for name, (rig, controller) in served.items() if burst.MOSQUITTO else ():
        yield f"{burst.PLANTS} plants through a broker, {name}", (burst.seconds(rig, controller, folder), np.nan)


def in_the_room(folder):
    room, path, day = stc.plants.Room(seed=SEED), folder / "history.csv", 144
    room.write_history(path)
    signals = {"states": ["sensor.room"], "inputs": ["number.valve"], "disturbances": ["sensor.outdoor", "sensor.sun"]}
    log = stc.Transitions.read_csv(path, **signals, time="last_changed", signal="entity_id", value="state", dt=600)
    task, schedule = room.task(), room.schedule(15 * day)
    learner, fitting = timed(lambda: stc.Learner(task, observer=True, seed=SEED).fit(log))
    live = learner.controller.start()
    readings, seconds, elapsed = [room.reset()], [], 0
    while len(readings) <= 14 * day:
        ahead = {"disturbances": room.disturbances, "setpoint": schedule[len(readings) - 1 :][:day], "elapsed": elapsed}
        (input, hold), duration = timed(lambda: live(readings[-1], **ahead))  # noqa: B023
        (low, high), elapsed = live.window, 0
        while elapsed < hold and (not elapsed or low <= readings[-1] <= high):
            readings, elapsed = [*readings, room.step(input)], elapsed + 1
        seconds.append(duration)
    cost = float(task.cost(torch.stack(readings[1 : 14 * day]) - schedule[1 : 14 * day]).sum())
    total = cost + task.message_cost * len(seconds)
    yield "Fitting two weeks of the room", (fitting, total)
    yield "A decision, with a day of forecast", (np.median(seconds), total)


def on_the_cart_pole():
    plant = stc.plants.CartPole()
    task, region = plant.task(), [(-0.6, 0.6), (-0.3, 0.3), (-0.15, 0.15), (-0.3, 0.3)]
    learner, learning = timed(lambda: stc.Learner(task, seed=SEED).learn(plant, episodes=10, progress=False))

    def total(controller):
        result = stc.evaluate(plant, controller, task, runs=100, region=region, progress=False)
        return float((result.state_cost + task.message_cost * result.messages).mean())

    searched, evaluating = timed(lambda: total(learner.controller))
    distilled, distilling = timed(learner.controller.distil)
    yield "10 episodes on the cart-pole, as in `make run`", (learning, searched)
    yield "Its `evaluate`, 100 runs", (evaluating, searched)
    yield "Its `distil`", (distilling, total(distilled))


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    print(json.dumps(dict([*on_the_heater(folder), *in_the_room(folder), *on_the_cart_pole()])))
