"""Two weeks of a radiator valve that was fitted on a home server's history, beside a tuned smart valve."""

import time

import numpy as np
from scipy.optimize import minimize

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, save, spread

DAY = 144
STEPS = 14 * DAY
SIGNALS = {"states": ["sensor.room"], "inputs": ["number.valve"], "disturbances": ["sensor.outdoor", "sensor.sun"]}
COLUMNS = {"time": "last_changed", "signal": "entity_id", "value": "state", "dt": 600}
CASES = {"windows": {}, "on a timer": {"wake": False}, "windows, `move_cost=0.02`": {"move_cost": 0.02}}
# The smart valve's gain, integral gain, weather curve, early start, delta and heartbeat, before tuning.
FIRST_GUESS, TUNING_RUNS = np.array([0.15, 0.003, 0.02, 5, 0.5, 30]), 120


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
    total = float(task.cost(errors[:, None]).sum()) + task.message_cost * len(valves)
    return total, len(valves), np.count_nonzero(np.diff(valves)), np.sqrt(np.mean(errors**2))


def tuned_smart_valve(seed):
    """Return its best score on the very run that is scored."""
    simplex = 0.5 * np.eye(len(FIRST_GUESS) + 1, len(FIRST_GUESS))
    options = {"maxfev": TUNING_RUNS, "initial_simplex": simplex}
    best = minimize(
        lambda x: smart_valve(FIRST_GUESS * np.exp(x), seed)[0], simplex[-1], method="Nelder-Mead", options=options
    )
    return smart_valve(FIRST_GUESS * np.exp(best.x), seed)


def ours(seed, folder):
    """Return the score of each case, the seconds of the fit, and the seconds of the slowest decision."""
    room, path = stc.plants.Room(seed=1000 + seed), folder / f"history_{seed}.csv"
    room.write_history(path)
    start = time.perf_counter()
    learner = stc.Learner(room.task(), observer=True, seed=seed).fit(
        stc.Transitions.read_csv(path, **SIGNALS, **COLUMNS)
    )
    fitting, scores = time.perf_counter() - start, []
    for changes in CASES.values():
        controller = learner.planner.plan(learner.model, room.task(**changes))
        run = stc.simulate(room, controller, steps=STEPS, setpoint=room.schedule(STEPS + DAY), seed=seed)
        error = float((run.states - run.setpoints)[1:].square().mean().sqrt())
        scores.append((run.state_cost() + run.task.message_cost * run.messages, run.messages, int(run.moves), error))

    live, deciding = learner.controller.start(), []
    for step in range(0, DAY, 12):
        start = time.perf_counter()
        live([20], elapsed=12, setpoint=room.schedule(2 * DAY)[step:], disturbances=room.disturbances)
        deciding.append(time.perf_counter() - start)
    week = stc.simulate(room, learner.controller, steps=7 * DAY, setpoint=room.schedule(8 * DAY), seed=seed)
    return scores, fitting, max(deciding), week


def main():
    options = parser(__doc__, seeds=range(100, 104)).parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    scores, fitting, deciding, weeks = zip(
        *in_parallel(ours, [(seed, options.output) for seed in options.seeds], options.jobs), strict=True
    )
    rival = np.array(list(in_parallel(tuned_smart_valve, zip(options.seeds), options.jobs)))
    print_header("Controller", "Total ÷ smart valve", "Messages", "Moves", "Error")
    for name, found in [*zip(CASES, np.swapaxes(scores, 0, 1), strict=True), ("smart valve", rival)]:
        _, messages, moves, error = np.median(found, 0)
        print_row(name, spread(found[:, 0] / rival[:, 0], ".2f"), f"{messages:.0f}", f"{moves:.0f}", f"{error:.2f} K")
    print(f"\nfitting: {spread(fitting, '.0f')} s; the slowest decision: {1e3 * max(deciding):.0f} ms")
    figure = weeks[0].plot(state_names=["room, °C"], input_names=["valve"])
    figure.set_figwidth(11)
    save(figure, options.output, "week")


if __name__ == "__main__":
    main()
