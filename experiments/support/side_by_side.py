"""Run the timings on this checkout, and in turn on another commit, which git supplies."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from .common import print_header, print_row

ROOT = Path(__file__).parents[2]


def _timings(checkout, scratch):
    command = [sys.executable, "-m", "experiments.support.timings", scratch]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, cwd=checkout, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def _export(commit, folder):
    archive = subprocess.run(["git", "archive", commit, "torch_stc"], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    shutil.copytree(ROOT / "experiments", folder / "experiments")
    return folder


def report(repeats, commit=None):
    """Print the least time of some repeats."""
    with tempfile.TemporaryDirectory() as scratch:
        checkouts = [ROOT] if commit is None else [ROOT, _export(commit, Path(scratch, "other"))]
        found = [[_timings(checkout, scratch) for checkout in checkouts] for _ in range(repeats)]
    print_header("Work", "Time", *([] if commit is None else [commit, "Times faster", "Total ÷ its"]))
    for name in found[0][0]:
        (now, total), *others = np.min([[each[name] for each in pair] for pair in found], 0)
        cells = [cell for then, its in others for cell in (_duration(then), f"{then / now:.2f}", f"{total / its:.3f}")]
        print_row(name, _duration(now), *(cell.replace("nan", "–") for cell in cells))


def _duration(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.1f} s"
