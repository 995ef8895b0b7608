"""The scoreboard tells a slip from chance, and the manual's tables are its committed figures."""

import json
import subprocess
import sys

import pytest

from experiments.scoreboard import HIGHER, LOWER, Column, committed
from experiments.scoreboard.figures import Table, changes


@pytest.mark.parametrize(
    ("better", "before", "found", "change"),
    [
        (LOWER, [1.0, 1.0], [1.02, 1.02], 0),
        (LOWER, [1.0, 1.0], [1.0, 1.2], -1),
        (LOWER, [0.8, 1.2], [1.1, 1.1], 0),
        (LOWER, [1.0, 1.0], [0.8, 0.8], 1),
        (LOWER, [1.0, 1.0], [0.5, None], -1),
        (HIGHER, [1, 1, 0.75, 1], [0, 0.25, 0, 0], -1),
        (HIGHER, [1, 1, 0.75, 1], [1, 0.75, 0.75, 1], 0),
        (0, [1.0], [9.0], 0),
    ],
)
def test_a_figure_slips_only_beyond_its_spread(better, before, found, change):
    assert Column("Total", better=better).change(before, found) == change


def test_the_manual_has_the_committed_figures():
    figures, page = committed.read(committed.FIGURES), committed.MANUAL.read_text(encoding="utf-8")
    assert committed.manual(figures) == page
    assert list(figures) == list(committed.PARTS)
    marked = {name for _, name in committed.MARKED_TABLE.findall(page)}
    only_printed = {"zoo cases", "verdicts by case", "hard cases"}
    assert marked | only_printed == {name for tables in figures.values() for name in tables} == set(Table.by_name)


@pytest.mark.slow
def test_a_tiny_part_runs_and_a_worse_figure_is_named(tmp_path):
    command = [sys.executable, "-m", "experiments.scoreboard", "compare", "--cases", "oven", "--jobs", "1"]
    done = subprocess.run(
        [*command, "--output", tmp_path], cwd=committed.MANUAL.parents[1], capture_output=True, text=True
    )
    assert "| oven |" in done.stdout, done.stderr
    assert "Slipped:" in done.stdout
    found = json.loads((tmp_path / "scoreboard.json").read_text())["figures"]["compare"]
    committed.part("compare")
    worse = {"textbook": {"oven": {"÷ periodic": [9.0, 9.0]}}}
    assert [(each.slipped, each.text.split(":")[0]) for each in changes(found, worse)] == [(True, "textbook")]
