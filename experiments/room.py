"""Two weeks of a radiator valve that was fitted on a home server's history, beside a tuned smart valve."""

import numpy as np
from scipy.optimize import minimize

import torch_stc as stc

from .scoreboard import LOWER, Benchmark, Column, Table

DAY = 144
STEPS = 14 * DAY
SIGNALS = {"states": ["sensor.room"], "inputs": ["number.valve"], "disturbances": ["sensor.outdoor", "sensor.sun"]}
COLUMNS = {"time": "last_changed", "signal": "entity_id", "value": "state", "dt": 600}
CASES = {"windows": {}, "on a timer": {"wake": False}, "windows, `move_cost=0.02`": {"move_cost": 0.02}}
# The smart valve's gain, integral gain, weather curve, early start, delta and heartbeat, before tuning.
FIRST_GUESS, TUNING_RUNS = np.array([0.15, 0.003, 0.02, 5, 0.5, 30]), 120
IN_THE_ROOM = Table(
    "room",
    "Controller",
    Column("Total ÷ smart valve", better=LOWER),
    Column("Messages", ".0f"),
    Column("Moves", ".0f"),
    Column("Error (K)"),
)


def smart_valve(settings, seed):
    """Return the total, the messages, the moves and the error of PI with a weather curve and send-on-delta."""
    gain, integral_gain, curve, early, delta, heartbeat = settings
    room = stc.plants.Room(seed=seed)
    task, schedule = room.task(), room.schedule(STEPS + DAY)[:, 0].numpy()
    readings, valves, sent, integral, last = [float(room.reset())], [], None, 0.0, (0, np.nan, np.nan)
    for step in range(STEPS):
        target, reading = schedule[step + min(round(early), DAY - 1)], readings[-1]
        if (
            sent is None
            or step - last[0] >= min(heartbeat, task.max_hold)
            or abs(reading - last[1]) > delta
            or target != last[2]
        ):
            integral = np.clip(integral + integral_gain * (target - reading) * (step - last[0]), -0.5, 0.5)
            wanted = gain * (target - reading) + integral + curve * (target - float(room.disturbances[0, 0]))
            sent, last = np.clip(wanted, 0, 1), (step, reading, target)
            valves.append(sent)
        readings.append(float(room.step([sent])))
    errors = np.subtract(readings, schedule[: STEPS + 1])[1:]
    cost = float(task.cost(errors[:, None]).sum()) + task.message_cost * len(valves)
    return cost, len(valves), np.count_nonzero(np.diff(valves)), np.sqrt(np.mean(errors**2))


def tuned_smart_valve(seed):
    """Return its best score on the very run that is scored."""
    simplex = 0.5 * np.eye(len(FIRST_GUESS) + 1, len(FIRST_GUESS))
    options = {"maxfev": TUNING_RUNS, "initial_simplex": simplex}
    best = minimize(
        lambda x: smart_valve(FIRST_GUESS * np.exp(x), seed)[0], simplex[-1], method="Nelder-Mead", options=options
    )
    return smart_valve(FIRST_GUESS * np.exp(best.x), seed)


def fitted(trial):
    """Return a room, and the learner that was fitted on its history."""
    room, path = stc.plants.Room(seed=1000 + trial.seed), trial.scratch / f"history_{trial.seed}.csv"
    room.write_history(path)
    log = stc.Transitions.read_csv(path, **SIGNALS, **COLUMNS)
    return room, stc.Learner(room.task(), observer=True, seed=trial.seed).fit(log)


def two_weeks(trial):
    (room, learner), (rival, *its_measures) = fitted(trial), trial.rival(tuned_smart_valve, trial.seed)
    for name, changes in CASES.items():
        controller = learner.planner.plan(learner.model, room.task(**changes))
        run = stc.simulate(room, controller, steps=STEPS, setpoint=room.schedule(STEPS + DAY), seed=trial.seed)
        error = (run.states - run.setpoints)[1:].square().mean().sqrt()
        yield IN_THE_ROOM.row(name, run.total(room.task()) / rival, run.messages, run.moves, error)
    yield IN_THE_ROOM.row("smart valve", 1, *its_measures)


BENCHMARKS = [Benchmark(two_weeks, ["room"], seeds=range(100, 104))]


def pictures(trial):
    room, learner = fitted(trial)
    week = stc.simulate(room, learner.controller, steps=7 * DAY, setpoint=room.schedule(8 * DAY), seed=trial.seed)
    figure = week.plot(state_names=["room, °C"], input_names=["valve"], dt=600)
    figure.set_figwidth(11)
    yield "week", figure

    hour, options = np.arange(8 * DAY) / 6 % 24, {"cost": stc.QuadraticCost([[0.1]]), "message_cost": 0.02}
    comfort = np.where(((hour >= 7) & (hour < 22))[:, None, None], [[20.5, 23.5]], [[17, 23.5]])
    tariff = 0.25 * np.select([hour < 6, (hour >= 17) & (hour < 19)], [0.12, 0.45], 0.20)[:, None]
    options["disturbance_names"] = learner.task.disturbance_names
    task = room.task(state_bounds=[(12, 28)], setpoint=None, band=comfort[50], input_price=[0.05], **options)
    controller = learner.planner.plan(learner.model, task)
    week = stc.simulate(room, controller, steps=7 * DAY, band=comfort, input_price=tariff, seed=trial.seed)
    figure = week.plot(state_names=["room, °C"], input_names=["valve"], dt=600)
    figure.set_figwidth(11)
    yield "tariff", figure
