"""Exported C in closed loop beside the search, and its instructions on an emulated Cortex-M4F."""

import shutil
import tempfile
from contextlib import contextmanager

import numpy as np

import torch_stc as stc

from ..scoreboard import LOWER, Column, Table
from .compiled import ARM_TOOLS, Compiled, on_cortex_m4

# Runs start at these shares of the way from the setpoint to the usual start.
SHARES = (1.0, 0.7, 0.4, -0.3, -0.6)
HAS_TOOLS = all(map(shutil.which, ("cc", *ARM_TOOLS)))
RATIO = Column("Total ÷ the search's", ".3f", LOWER)
EFFORT = (
    Column("Most instructions", ",.0f", LOWER, 0.1, summary=max),
    Column("Flash (kB)", ".0f", LOWER, 0.1, summary=max),
)
CHIP = Table(
    "chip",
    "Plant",
    RATIO,
    Column("From the worst start", ".3f", summary=max),
    Column("Breach", ".2%", LOWER, least=0.005, summary=max),
    *EFFORT,
)


@contextmanager
def exported(controller):
    with tempfile.TemporaryDirectory() as folder:
        yield Compiled(controller.export_c(folder, name="chip"), "chip")


def effort(compiled, lives):
    """Return the most instructions of a decision in some runs, and the kilobytes of flash."""
    replays = [on_cortex_m4(compiled.folder, "chip", live.calls) for live in lives]
    return max(instructions.max() for _, instructions, _ in replays), min(flash for *_, flash in replays) / 1e3


def chip_row(label, totals, breach, compiled, live):
    """Return the row for the ``totals`` of the C and the search from each of some starts."""
    in_c, searched = np.transpose(totals)
    return CHIP.row(label, in_c.sum() / searched.sum(), (in_c / searched).max(), breach, *effort(compiled, [live]))


def on_the_chip(label, case, controller):
    """Return the row of a plant whose whole state is measured."""
    plant, task = case.plant(), case.task
    starts = [task.setpoint.lerp(task.initial_state, share) for share in SHARES]
    starts = [start for start in starts if not task.excess(start).any()]
    with exported(controller) as compiled:
        lives = [compiled.start() for _ in starts]
        runs = [
            [stc.simulate(plant, each, steps=case.steps, initial_state=start) for each in (live, controller)]
            for live, start in zip(lives, starts, strict=True)
        ]
        totals = [[run.total(task) for run in pair] for pair in runs]
        return chip_row(label, totals, max(run.breach(task) for run, _ in runs), compiled, lives[0])
