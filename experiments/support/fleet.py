"""A fleet of heaters on one service: latency and memory, operations on a second device, and do-mpc beside it."""

import json
import time
import warnings

import numpy as np

import torch_stc as stc
from torch_stc.deployment.mqtt.broker import tune_process
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.service import LARGEST_BATCH

from . import burst
from .common import peak_gigabytes
from .timings import RIG, learned, timed

PLANTS, PERIOD = 10_000, 60.0
# do-mpc plans so many holds of so many steps ahead.
MPC_HOLDS, MPC_HOLD = 4, 10


def save_controllers(path):
    """Save the rig's controller, and a distilled one beside it."""
    controller = learned(RIG, observer=True).controller
    controller.save(path / "searching.pt")
    controller.distil().save(path / "distilled.pt")


def linear_rig():
    """Return the map of the rig's (state, input, 1) over a step. The heater is linear."""
    columns = [RIG.step(unit[:2], unit[2:]) for unit in np.eye(4, 3)]
    return np.vstack([np.column_stack([*(np.subtract(columns[:3], columns[3])), columns[3]]), np.eye(4)[2:]])


def steady_traffic(path, minutes):
    """Return the 99th percentile of the latency, the share of the time at work, the gigabytes after each minute, and
    the seconds of one write of the state at the end.

    Each plant reports once a minute, at its own random moment. The clock is simulated: it advances by the real time
    of each batch, and a batch has all readings that have come by then. The network is left out.
    """
    tune_process()
    dispatcher = Dispatcher(stc.Controller.load(path / "distilled.pt"), PLANTS, state=path / "runs.pt")
    random = np.random.default_rng(0)
    step, moments = linear_rig(), np.sort(random.uniform(0, PERIOD, PLANTS))
    powers = [np.linalg.matrix_power(step, count) for count in range(RIG.max_hold + 1)]
    plants, counts = np.tile([*RIG.start, 0.0, 1], (PLANTS, 1)), np.zeros(PLANTS, int)
    now, busy, all_latencies, gigabytes = 0.0, 0.0, np.empty((minutes, PLANTS), np.float32), []
    for minute, latencies in enumerate(all_latencies):
        arrivals, first = moments + minute * PERIOD, 0
        while first < PLANTS:
            now = max(now, arrivals[first])
            rows = range(first, min(arrivals.searchsorted(now, "right"), first + LARGEST_BATCH))
            readings = np.round(random.normal(plants[rows, 1], RIG.sensors[0].noise), 2)
            fields = ({"step": int(counts[row]), "reading": [value]} for row, value in zip(rows, readings, strict=True))
            messages = [(str(row), json.dumps(each).encode()) for row, each in zip(rows, fields, strict=True)]
            orders, seconds = timed(lambda: dispatcher.answer_all(messages))  # noqa: B023
            dispatcher.statuses.clear()
            now, busy, first = now + seconds, busy + seconds, rows.stop
            latencies[rows] = now - arrivals[rows]
            for row, order in zip(rows, map(json.loads, orders), strict=True):
                late = min(RIG.dead_time, order["hold"])
                plants[row] = powers[late] @ plants[row]
                plants[row, 2], counts[row] = order["input"][0], counts[row] + order["hold"]
                plants[row] = powers[order["hold"] - late] @ plants[row]
        gigabytes.append(peak_gigabytes())
    return np.percentile(all_latencies, 99), busy / (minutes * PERIOD), gigabytes, timed(dispatcher.close)[1]


def batched_decision(file, count, device):
    """Return a function that decides for so many plants at once, and brings the orders to the host."""
    controller = stc.Controller.load(file, device=device)
    start, setpoint = controller.task.initial_state, controller.task.setpoint
    readings = controller.objective.setpoint.new_tensor(np.linspace(start, 2 * setpoint - start, count))
    situation = controller.first_situation(readings)
    return lambda: [part.tolist() for part in controller.order(situation)]


def decision_seconds(file, count, device):
    """Return the least time of a few batched decisions. The first warms up, and is enough if it is long."""
    decide = batched_decision(file, count, device)
    first = timed(decide)[1]
    return first if first > 10 else min(timed(decide)[1] for _ in range(3))


def call_seconds(file, count):
    """Return the seconds that so many plants take for a few messages each: in one call, and one by one."""
    controller, readings = stc.Controller.load(file), np.linspace(21, 60, count)[:, None]
    together, apart = controller.start(plants=count), [controller.start() for _ in readings]
    rounds = [readings, *[np.full_like(readings, RIG.rest[1])] * 2]
    return (
        timed(lambda: [together(each) for each in rounds])[1] / len(rounds),
        timed(lambda: [live(own) for each in rounds for live, own in zip(apart, each, strict=True)])[1] / len(rounds),
    )


def operations(path, count):
    """Return the operations and the reads to the host of a batched search on the stand-in, and its CPU time."""
    from tests import stand_in

    seconds = decision_seconds(path / "searching.pt", count, "cpu")
    on_the_device = batched_decision(path / "searching.pt", count, stand_in.install())
    on_the_device()
    stand_in.counts.clear()
    on_the_device()
    return stand_in.counts["operations"], stand_in.counts["reads"], seconds


def do_mpc_seconds():
    """Return the seconds of one decision of do-mpc, and of one for each plant of a fleet. It is given the state."""
    warnings.simplefilter("ignore")
    import casadi
    import do_mpc

    model, step = do_mpc.model.Model("discrete"), linear_rig()
    state, earlier = model.set_variable("_x", "state", (2, 1)), model.set_variable("_x", "earlier")
    input, reached, cost = model.set_variable("_u", "input"), state, 0
    for age in range(MPC_HOLD):
        reached = step[:2] @ casadi.vertcat(reached, earlier if age < RIG.dead_time else input, 1)
        cost += ((reached[1] - RIG.rest[1]) / 30) ** 2 / 2
    model.set_rhs("state", reached)
    model.set_rhs("earlier", input)
    model.set_expression("cost", cost)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.store_full_solution = MPC_HOLDS, MPC_HOLD, False
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=model.aux["cost"], mterm=casadi.DM(0))
    mpc.set_rterm(input=0)
    mpc.bounds["lower", "_u", "input"], mpc.bounds["upper", "_u", "input"] = RIG.input_bounds[0]
    mpc.setup()
    mpc.set_initial_guess()

    def decide(temperature):
        start = time.perf_counter()
        mpc.make_step(np.array([temperature, temperature, RIG.resting_input[0]]))
        return time.perf_counter() - start

    seconds = [decide(temperature) for temperature in np.linspace(21, 60, burst.PLANTS)]
    return np.median(seconds), sum(seconds)
