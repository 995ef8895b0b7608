"""Gentle data, logs that are spoiled or have events that nobody logged, and alarms in a room that does not change."""

import numpy as np

import torch_stc as stc

from . import room
from .scoreboard import LOWER, Benchmark, Column, Table
from .support.drones import Hummingbird, Planar
from .support.homes import DAY, Den, HeatPump, RoomThroughAYear
from .support.random_plants import Case
from .support.spoiling import SPOILERS

VERDICTS = Table(
    "spoiled logs",
    "Logs",
    Column("Count", ".0f", summary=sum),
    Column("Refused", ".0f", summary=sum),
    Column("Trusted", ".0f", LOWER, summary=sum),
)
HOMES = Table(
    "homes",
    "Plant",
    Column("Error (K)", better=LOWER, least=0.1),
    Column("Messages in 100 steps", ".1f", LOWER, 0.3),
    Column("Sensor faults", ".0f", LOWER),
    Column("Trusted", ".0%"),
)
SEASONS = Table("seasons", "Room", Column("Days", ".0f"), Column("Messages", ",.0f"), Column("Not ok", ".0f", LOWER))
GENTLE = Table(
    "gentle data",
    "Drone",
    Column("÷ tuned LQR", better=LOWER),
    Column("Its pilot's"),
    Column("Total"),
    Column("Trusted", ".0%"),
)
DRONES = {"Hummingbird": Hummingbird, "planar": Planar}
# The den of the log, and that of the service.
DENS = {
    "den": ({}, {}),
    "den, boiler off at night": ({"boiler_rests": True},) * 2,
    "den, fitted at 12 °C and run at 6 °C": ({"outdoors": 12}, {"outdoors": 6}),
    "den, sensor reports every 0.5 K": ({"deadband": 0.5},) * 2,
}
DEN_DAYS, DAYTIME, PUMP_STEPS = 5, (8 * 6, 22 * 6), 600
ROOMS = {"through a year": (365, False), "aired each morning": (30, True)}


def spoiled(trial):
    case = Case(trial.seed)
    learner = stc.Learner(case.task(), observer=True, seed=trial.seed)
    try:
        refused, trusted = False, learner.fit(case.log(SPOILERS[trial.seed % len(SPOILERS)])).validate().trusted
    except stc.DataError:
        refused, trusted = True, False
    yield VERDICTS.row(trial.case, 1, refused, trusted)


def _home(label, learner, run, error):
    messages = 100 * run.messages / len(run.inputs)
    return HOMES.row(label, error, messages, run.faults.sum(), learner.validate().trusted)


def in_the_den(trial):
    logged, served = (Den(trial.seed + offset, **each) for offset, each in enumerate(DENS[trial.case]))
    learner = stc.Learner(Den.task(), observer=True, seed=trial.seed).fit(logged.log())
    run = stc.simulate(served, learner.controller, steps=DEN_DAYS * DAY)
    days = np.reshape(served.true[:-1], (DEN_DAYS, DAY))[:, slice(*DAYTIME)]
    yield _home(trial.case, learner, run, np.sqrt(np.mean((days - 21) ** 2)))


def heat_pump(trial):
    learner, pump = stc.Learner(HeatPump.task(), observer=True, seed=trial.seed), HeatPump(trial.seed + 1)
    run = stc.simulate(pump, learner.fit(HeatPump(trial.seed).log()).controller, steps=PUMP_STEPS)
    yield _home(trial.case, learner, run, pump.error_between_defrosts())


def unchanged_room(trial):
    (days, aired), (_, learner) = ROOMS[trial.case], room.fitted(trial)
    plant = RoomThroughAYear(aired=aired)
    schedule = plant.schedule((days + 1) * DAY)
    run = stc.simulate(plant, learner.controller, steps=days * DAY, setpoint=schedule, seed=trial.seed)
    yield SEASONS.row(trial.case, days, run.messages, (run.faults | run.drifts | run.degraded).sum())


def tuned_lqr(name):
    return DRONES[name]().tuned_lqr()


def from_gentle_data(trial):
    drone, (best,) = DRONES[trial.case](), trial.rival(tuned_lqr, trial.case)
    learner, start = drone.learner(trial.seed), drone.task.initial_state
    ours, pilots = (
        stc.simulate(drone, each, initial_state=start).total(drone.task) for each in (learner.controller, drone.pilot())
    )
    yield GENTLE.row(trial.case, ours / best, pilots / best, ours, learner.validate().trusted)


BENCHMARKS = [
    Benchmark(from_gentle_data, ["Hummingbird"], seeds=range(100, 104), module="rotorpy"),
    Benchmark(from_gentle_data, ["planar"], seeds=range(100, 104)),
    Benchmark(unchanged_room, list(ROOMS), seeds=[100]),
    Benchmark(spoiled, ["the zoo's, spoiled"], seeds=range(40, 80)),
    Benchmark(in_the_den, list(DENS)),
    Benchmark(heat_pump, ["heat pump that defrosts"]),
]


def pictures(trial):
    yield "validation", room.fitted(trial)[1].validate().plot()
