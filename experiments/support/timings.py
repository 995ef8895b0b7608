"""Timings that any release can run, since they use only the public API and the service's dispatcher.

``python -m experiments.support.timings NAME`` prints one as JSON, for the ``torch_stc`` that is first on the path.
"""

import json
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import torch

import torch_stc as stc

from .hardware import RIGS, Running

RIG, FLEET, SEED = RIGS["heater"]._replace(max_hold=40), 300, 100


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def run_on_rig(controller, seed, steps=RIG.steps):
    """Return a run's total, and the seconds of each decision but the first. A load comes a third of the way in."""
    plant = Running(RIG, seed, np.outer(np.arange(2 * steps) >= steps // 3, RIG.load))
    live, reading, seconds = controller.start(), plant.reset(), []
    while len(plant.outputs) < steps:
        (input, hold), taken = timed(lambda: live(reading))  # noqa: B023
        reading, seconds = [plant.step(input) for _ in range(int(hold))][-1], [*seconds, taken]
    task = controller.task
    return float(task.cost(task.error(np.array(plant.outputs[:steps]))).sum()) + task.message_cost * len(
        seconds
    ), seconds[1:]


def dispatcher_of(controller):
    try:
        from torch_stc.deployment.mqtt.dispatch import Dispatcher
    except ImportError:
        from torch_stc.deployment.dispatch import Dispatcher
    return Dispatcher(controller)


def burst(controller):
    """Return the seconds in which a fleet's third readings, all sent at once, are answered."""
    dispatcher, plants = (
        dispatcher_of(controller),
        [Running(RIG._replace(start=[start] * 2), 0) for start in np.linspace(21, 60, FLEET)],
    )
    readings, steps = [plant.reset() for plant in plants], [0] * FLEET
    for _ in range(3):
        payloads = [
            json.dumps({"step": step, "reading": reading.tolist()}).encode()
            for step, reading in zip(steps, readings, strict=True)
        ]
        messages = list(zip(map(str, range(FLEET)), payloads, strict=True))
        if hasattr(dispatcher, "answer_all"):
            orders, seconds = timed(lambda: dispatcher.answer_all(messages))  # noqa: B023
        else:
            orders, seconds = timed(lambda: [dispatcher.answer(*message) for message in messages])  # noqa: B023
        for index, order in enumerate(map(json.loads, orders)):
            readings[index] = [plants[index].step(np.array(order["input"])) for _ in range(order["hold"])][-1]
            steps[index] += order["hold"]
    return seconds


def with_an_observer():
    learner = stc.Learner(RIG.task(), observer=True, seed=SEED)
    _, learning = timed(lambda: learner.learn(Running(RIG), episodes=10, steps=RIG.steps, progress=False))
    totals, deciding = zip(*(run_on_rig(learner.controller, seed) for seed in range(8)), strict=True)
    return {
        "learning": (learning, np.mean(totals)),
        "decision": (np.median(np.concatenate(deciding)), np.mean(totals)),
        "decision at 400": decision_at_400(learner),
        "fleet": (burst(learner.controller), np.mean(totals)),
    }


def decision_at_400(learner):
    try:
        controller = learner.planner.plan(learner.model, replace(learner.task, max_hold=400))
    except ValueError:
        return np.nan, np.nan  # Release 8c3695d cannot plan it.
    totals, deciding = zip(*(run_on_rig(controller, seed, 2000) for seed in range(4)), strict=True)
    return np.median(np.concatenate(deciding)), np.mean(totals)


def on_the_cart_pole():
    plant = stc.plants.CartPole()
    task, region = plant.task(), [(-0.6, 0.6), (-0.3, 0.3), (-0.15, 0.15), (-0.3, 0.3)]
    learner, learning = timed(lambda: stc.Learner(task, seed=SEED).learn(plant, episodes=10, progress=False))

    def total(controller):
        result = stc.evaluate(plant, controller, task, runs=100, region=region, progress=False)
        return float((result.state_cost + task.message_cost * result.messages).mean())

    searched, evaluating = timed(lambda: total(learner.controller))
    distilled, distilling = timed(learner.controller.distil)
    return {
        "quickstart": (learning, searched),
        "evaluate": (evaluating, searched),
        "distil": (distilling, total(distilled)),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(json.dumps({"observer": with_an_observer, "cart-pole": on_the_cart_pole}[sys.argv[1]]()))
