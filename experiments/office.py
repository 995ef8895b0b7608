"""Two weeks of five zones of an EnergyPlus office, with a band and a tariff, beside a tuned smart thermostat."""

import torch_stc as stc

from .scoreboard import LOWER, Benchmark, Column, Table
from .support.building import MESSAGE, ZONES, Office, SmartThermostat

IN_THE_OFFICE = Table(
    "office",
    "Controller",
    Column("Total ÷ smart thermostat", better=LOWER),
    Column("Bill", ".1f"),
    Column("Discomfort", ".1f"),
    Column("Messages", ",.0f"),
)


def smart_thermostats(city):
    return Office(city).score([SmartThermostat() for _ in ZONES])


def _decider(live):
    def decide(reading, elapsed, forecast, band, prices):
        power, hold = live([reading], elapsed=elapsed, disturbances=forecast, band=band[:, None], input_price=prices)
        return float(power), int(hold), [float(end) for end in live.window]

    return decide


def two_weeks(trial):
    office, deciders = Office(trial.case), []
    for zone, log in enumerate(office.logs()):
        learner = stc.Learner(office.task(zone), observer=True, seed=trial.seed).fit(log)
        deciders.append(_decider(learner.controller.start()))
    scores = {"torch_stc": office.score(deciders), "smart thermostat": trial.rival(smart_thermostats, trial.case)}
    totals = [bill + discomfort + MESSAGE * messages for bill, discomfort, messages in scores.values()]
    for (name, score), total in zip(scores.items(), totals, strict=True):
        yield IN_THE_OFFICE.row(f"{trial.case}, {name}", total / totals[-1], *score)


# ``fit`` draws nothing from its seed.
BENCHMARKS = [Benchmark(two_weeks, ["Chicago", "Golden"], seeds=[0], module="pyenergyplus")]
