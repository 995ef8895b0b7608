"""Read the service's own log back, plant by plant, in memory that does not grow with its length."""

from __future__ import annotations

import csv
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import torch

from ..._core import archive
from ..._core.tensors import CPU
from ...task import Task
from ...transitions import Transitions, series
from .csv_log import headers


def read_plants(path: archive.FilePath, task: Task, most_steps: int, only: str | None = None) -> dict[str, Transitions]:
    """Return the newest steps of each plant, or of ``only`` one. The plant that was heard last comes last."""
    plants: dict[str, deque[tuple[str, list[float]]]] = defaultdict(lambda: deque(maxlen=most_steps + 1))
    for label, numbers in _rows(Path(path), task):
        name = unquote(label.partition(" of ")[2])
        if only in (None, name):
            plants[name].append((label, numbers))
            plants[name] = plants.pop(name)
    return {name: _steps(list(rows), task) for name, rows in plants.items()}


def _rows(path: Path, task: Task) -> Iterator[tuple[str, list[float]]]:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        if file.readline().rstrip("\r\n") not in (header.decode().rstrip("\n") for header in headers(task)):
            raise ValueError(f"{path} is not the service's log of this learner's signals; pass the file of serve --log")
        # The service may be in the middle of the last line.
        reader = csv.reader(line for line in file if line.endswith("\n"))
        try:
            for label, *cells in filter(None, reader):
                if len(cells) != 1 + sum(task.sizes):
                    raise ValueError(f"it has {len(cells) + 1} cells")
                yield label, [float(cell) if cell else math.nan for cell in cells]
        except (ValueError, csv.Error) as error:
            raise ValueError(f"line {reader.line_num + 1} of {path} is damaged: {error}; delete it") from error


def _steps(rows: list[tuple[str, list[float]]], task: Task) -> Transitions:
    """Return one plant's runs. One ends with its label, at a gap in its steps, and where an input is unknown."""
    n, p, _ = task.sizes
    table = torch.tensor([numbers for _, numbers in rows], dtype=torch.float64, device=CPU)
    renamed = torch.tensor([a[0] != b[0] for a, b in zip(rows, rows[1:], strict=False)], dtype=torch.bool, device=CPU)
    ends = renamed | (table[:, 0].diff() != 1) | ~table[:-1, 1 + n :].isfinite().all(1)
    runs = [
        series.steps_of(run[:, 1 : 1 + n], run[:, 1 + n : 1 + n + p], run[:, 1 + n + p :])
        for run in table.tensor_split(ends.nonzero()[:, 0] + 1)
    ]
    return Transitions.unpack({name: torch.cat([run[name] for run in runs]) for name in runs[0]})
