"""Forecast five public logs of real hardware, beside a linear ARX model. docs/results.md says where they are."""

import numpy as np

import torch_stc as stc

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table

KNOWN, AHEAD, FREE_KNOWN, LAGS = 20, 10, 5, 5
# A forecast starts at every so-manyth row.
STRIDE = 3
FORECASTS = Table(
    "logs",
    "Log",
    Column("Order", ".2g"),
    Column("Dead time", ".2g"),
    Column("Ten steps", ".3f", LOWER, 0.05),
    Column("ARX", ".3f"),
    Column("In the band", ".0%", HIGHER, 0.05),
    Column("Free run", ".3f", LOWER, 0.1),
    Column("ARX's free run", ".3f"),
)
TRIMMED = Table(
    "trimmed logs",
    "Log",
    Column("Records", ".0f", summary=sum),
    Column("Best free run", ".2f", summary=min),
    Column("Median", ".2f", LOWER, 0.1, summary=np.median),
    Column("Worst", ".2f", LOWER, 0.1, summary=max),
)
# The most rows that are left out at either end.
MOST_TRIMMED = 10


def cascaded_tanks(folder):
    path = folder / "dataBenchmark.csv"
    return [stc.Transitions.read_csv(path, states=[f"y{part}"], inputs=[f"u{part}"]) for part in ("Est", "Val")]


def hair_dryer(folder):
    log = stc.Transitions.read_csv(folder / "dryer.dat", states=[1], inputs=[0])
    return log.take(slice(499)), log.take(slice(500, None))


def tclab(folder):
    paths = (folder / f"tclab_{name}.csv" for name in ("sine_test_5min_period", "step_test"))
    return [stc.Transitions.read_csv(path, states=["T1", "T2"], inputs=["Q1"]) for path in paths]


def building(folder):
    log = stc.Transitions.read_csv(folder / "demo_data.csv", states=["Ti"], inputs=["Ph"], disturbances=["Ta"])
    return log.take(slice(2 * len(log) // 3)), log.take(slice(2 * len(log) // 3, None))


def generator(folder):
    log = stc.Transitions.read_csv(folder / "generator.csv", states=["y"], inputs=["u"])
    return log.take(slice(499)), log.take(slice(500, None))


# The reader of a training and a test record, and the task.
LOGS = {
    "Cascaded Tanks": (cascaded_tanks, stc.Task([(0, 10)], [(0, 7)], setpoint=[5])),
    "generator": (generator, stc.Task([(0, 6000)], [(0, 5)], setpoint=[4500], input_levels=[[0, 5]])),
    "hair dryer": (hair_dryer, stc.Task([(3, 7)], [(3, 7)], setpoint=[5])),
    "building": (building, stc.Task([(14, 22)], [(0, 160)], setpoint=[19], disturbance_bounds=[(0, 14)])),
    "TCLab": (
        tclab,
        stc.Task([(20, 80), (20, 60)], [(0, 100)], setpoint=[50, 33], cost=stc.SaturatingCost([[1e-3, 0], [0, 0]])),
    ),
}


def series(log):
    return np.vstack([log.states[:1], log.next_states]), log.model_inputs.numpy()


class ARX:
    """Least squares on a few lags of every reading, input and disturbance, and a constant."""

    def __init__(self, log):
        readings, inputs = series(log)
        rows = [self._regressors(readings[:end], inputs) for end in range(LAGS, len(readings))]
        self.weights = np.linalg.lstsq(np.array(rows), readings[LAGS:], rcond=None)[0]

    @staticmethod
    def _regressors(readings, inputs):
        return np.hstack([*readings[-LAGS:], *inputs[len(readings) - LAGS : len(readings)], 1])

    def forecast(self, readings, inputs):
        path = list(readings)
        while len(path) <= len(inputs):
            path.append(self._regressors(path, inputs) @ self.weights)
        return np.array(path[len(readings) :])


def errors(learner, arx, log):
    """Return the errors in the first reading: ours and ARX's ten steps ahead, the share in the band, and free runs."""
    readings, inputs = series(log)
    misses, (_, p, d) = [], log.sizes

    def forecast(readings, inputs):
        return learner.forecast(readings, inputs[:, :p], disturbances=inputs[:, p:] if d else None)

    for first in range(0, len(readings) - KNOWN - AHEAD + 1, STRIDE):
        given, last = (
            (readings[first : first + KNOWN], inputs[first : first + KNOWN + AHEAD - 1]),
            first + KNOWN + AHEAD - 1,
        )
        ours = forecast(*given)
        miss = float(ours.mean[-1, 0]) - readings[last, 0]
        misses.append(
            (miss, arx.forecast(*given)[-1, 0] - readings[last, 0], miss / float(ours.variance[-1, 0]) ** 0.5)
        )
    ours, theirs, deviations = np.transpose(misses)
    given = readings[:FREE_KNOWN], inputs
    free = (path[:, 0] - readings[FREE_KNOWN:, 0] for path in (forecast(*given).mean.numpy(), arx.forecast(*given)))
    return _rms(ours), _rms(theirs), np.mean(np.abs(deviations) <= 1.96), *map(_rms, free)


def _rms(values):
    return float(np.sqrt(np.mean(values**2)))


def one_log(trial):
    read, task = LOGS[trial.case]
    train, test = read(trial.logs)
    learner = stc.Learner(task, observer=True, seed=trial.seed).fit(train)
    observer = learner.observer
    yield FORECASTS.row(trial.case, observer.order, observer.dead_time, *errors(learner, ARX(train), test))


def trimmed_log(trial):
    read, task = LOGS[trial.case]
    (train, test), (first, last) = read(trial.logs), np.random.default_rng(trial.seed).integers(0, MOST_TRIMMED + 1, 2)
    learner = stc.Learner(task, observer=True, seed=trial.seed).fit(train.take(slice(first, len(train) - last)))
    readings, inputs = series(test)
    error = _rms(learner.forecast(readings[:FREE_KNOWN], inputs).mean.numpy() - readings[FREE_KNOWN:])
    yield TRIMMED.row(trial.case, 1, error, error, error)


BENCHMARKS = [
    Benchmark(one_log, list(LOGS), seeds=[0], needs_logs=True),
    Benchmark(trimmed_log, ["Cascaded Tanks"], seeds=range(10), needs_logs=True),
]
