"""Draw whole tasks and learners at random, on tiny plants. Each must arrive, or be refused or warned of."""

import math
from typing import NamedTuple

import numpy as np

import torch_stc as stc

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support.common import quietly

# In half-ranges: x' = A x + B u. Each can rest at x = 0 under u = 0.
PLANTS = {
    "lag": ([[0.9]], [[0.15]]),
    "integrator": ([[1.0]], [[0.08]]),
    "unstable": ([[1.04]], [[0.12]]),
    "two inputs": ([[0.9]], [[0.15, -0.1]]),
    "motor": ([[1.0, 0.12], [0, 0.8]], [[0], [0.2]]),
    "spring": ([[0.95, 0.2], [-0.2, 0.85]], [[0], [0.3]]),
}
START = 0.7
# In half-ranges: a run has arrived if its last quarter stays this near, in root mean square.
ARRIVED, LEAST_STEPS, MOST_CHANGES = 0.25, 70, 25
WARNINGS = (stc.DataWarning, stc.RunWarning, stc.SetpointWarning, stc.ConvergenceWarning)
# A warning about the value's last digits does not tell of a controller that fails.
EXCUSES = WARNINGS[:3]
OUTCOMES = Table(
    "options",
    "Draws",
    Column("Arrived", ".0f", HIGHER, summary=sum),
    Column("Did not arrive, and warned of it", ".0f", summary=sum),
    Column("Refused", ".0f", summary=sum),
    Column("Failed in silence", ".0f", LOWER, summary=sum),
)


class Tiny:
    """One of the ``PLANTS`` in random units. A run finishes once it is long enough to judge."""

    def __init__(self, random, *, observer):
        self.name = str(random.choice(list(PLANTS)))
        self.A, self.B = map(np.array, PLANTS[self.name])
        n, p = self.B.shape
        self.readings = int(random.integers(1, n + 1)) if observer else n
        self.noise = 0.005 * (observer or random.random() < 0.2)
        self.wraps = self.name in ("integrator", "motor") and random.random() < 0.4
        self.scale, self.input_scale = (10 ** random.uniform(-4, 4, size) for size in (self.readings, p))
        self.origin, self.input_origin = (each * random.choice([0, 0.5, 30]) for each in (self.scale, self.input_scale))
        if self.wraps:
            self.scale[0], self.origin[0] = 1.2, random.uniform(-math.pi, math.pi)
        self.least_steps = LEAST_STEPS
        self.reseed(0)

    def reseed(self, seed):
        self._random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.path, self._inputs = [START * np.eye(len(self.A))[0]], set()
        return self._read()

    def step(self, input):
        self._inputs.add(tuple(input.tolist()))
        self.path.append(self.A @ self.path[-1] + self.B @ ((input.numpy() - self.input_origin) / self.input_scale))
        return self._read()

    @property
    def finished(self):
        return len(self.path) > self.least_steps and len(self._inputs) > MOST_CHANGES

    def _read(self):
        reading = self.origin + self.scale * self._random.normal(self.path[-1][: self.readings], self.noise)
        reading[0] = math.remainder(reading[0], math.tau) if self.wraps else reading[0]
        return reading

    def late_error(self):
        errors = np.array(self.path)[-(len(self.path) // 4) :, 0]
        if self.wraps:
            errors = np.angle(np.exp(1j * errors * self.scale[0])) / self.scale[0]
        return float(np.sqrt(np.mean(errors.clip(-1e6, 1e6) ** 2)))


def draw(seed):
    """Return a plant, the options of its task, and those of its learner."""
    random = np.random.default_rng(seed)

    def sometimes(chance):
        return bool(random.random() < chance)

    def whole(least, most):
        """Return a number that is uniform in its logarithm, and now and then an end of its range."""
        return round(least * (most / least) ** np.clip(random.uniform(-0.05, 1.05), 0, 1))

    learner = {"observer": sometimes(0.35), "buffered": sometimes(0.3), "seed": seed}
    learner["exploration"] = float(random.choice([0, 0.1, 0.6, 1])) if sometimes(0.25) else None
    learner["prior_mean"] = str(random.choice(["linear", "identity", "zero"], p=[0.8, 0.1, 0.1]))
    learner["planner"] = stc.GridPlanner() if sometimes(0.06) else stc.MultiscalePlanner(resolution=whole(32, 128))

    plant = Tiny(random, observer=learner["observer"])
    origin, scale, input_origin, input_scale = plant.origin, plant.scale, plant.input_origin, plant.input_scale
    task = {
        "state_bounds": np.column_stack([origin - scale, origin + scale]),
        "input_bounds": np.column_stack([input_origin - input_scale, input_origin + input_scale]),
        "setpoint": origin,
        "initial_state": origin + START * scale * np.eye(len(scale))[0],
        "angles": [0] * plant.wraps,
        "max_hold": whole(1, 1000),
        "message_cost": 0.0 if sometimes(0.03) else 10 ** random.uniform(-4, 2),
    }
    if sometimes(0.3):
        task["min_hold"] = whole(1, task["max_hold"])
    if sometimes(0.25):
        units = np.linspace(-1, 1, random.choice([2, 3, 5, 21]))
        task["input_levels"] = [np.interp(units, [-1, 1], ends) for ends in task["input_bounds"]]
    if sometimes(0.25):
        task["state_limits"] = np.column_stack([origin - 0.4 * scale, np.full_like(origin, np.inf)])
    if sometimes(0.25):
        task["loss"] = float(random.choice([0.01, 0.2, 0.5, 0.8]))
    if sometimes(0.25):
        task["delay"] = whole(1, 100)
    if sometimes(0.2):
        task["cost"] = stc.QuadraticCost(np.diag(scale**-2))
    if sometimes(0.1) and not input_origin.any():
        task["input_cost"] = stc.QuadraticCost(np.diag(0.1 * input_scale**-2))
    task["wake"] = sometimes(0.4)
    if sometimes(0.2):
        task["safe_input"] = task["input_bounds"][:, 0]
    return plant, task, learner


class Outcome(NamedTuple):
    verdict: str  # "arrived", "warned" or "refused", or else what went wrong
    detail: str


def attempt(seed, **changes):
    plant, task, options = draw(seed)
    task |= changes
    with quietly() as warnings:
        try:
            learner = stc.Learner(stc.Task(**task), **options)
        except ValueError as refusal:
            return Outcome("refused", str(refusal))
        controller = learner.learn(plant, episodes=3, steps=50, progress=False).controller
    with quietly() as later:
        resting_hold = int(controller.start()(task["setpoint"])[1])
        # The idle input acts for the whole delay, and the plant may take as long again to come back.
        plant.least_steps += 4 * controller.task.delay
        stc.simulate(plant, controller, steps=plant.least_steps + 3 * resting_hold, seed=seed)
    if foreign := [each for each in warnings + later if not issubclass(each.category, WARNINGS)]:
        return Outcome("gave a foreign warning", f"{foreign[0].filename}:{foreign[0].lineno}: {foreign[0].message}")
    excuses = [str(each.message) for each in warnings if issubclass(each.category, EXCUSES)]
    detail = "; ".join([f"late error {plant.late_error():.3f}", *excuses])
    return Outcome("arrived" if plant.late_error() < ARRIVED else "warned" if excuses else "failed in silence", detail)


def one_draw(trial):
    verdict, expected = attempt(trial.seed).verdict, ("arrived", "warned", "refused")
    yield OUTCOMES.row(trial.case, *(verdict == each for each in expected), verdict not in expected)


BENCHMARKS = [Benchmark(one_draw, ["random options"], seeds=range(50))]
