"""Run the same timings on an earlier release, which git supplies, and on this checkout."""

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

RELEASE, ROOT = "8c3695d", Path(__file__).parents[2]
ROWS = {
    "learning": "10 episodes with an observer",
    "decision": "Its searching decision, with the filter",
    "decision at 400": "The same with `max_hold=400`",
    "fleet": "300 of its plants at once, in the service",
    "quickstart": "10 episodes on the cart-pole, as in `make run`",
    "distil": "Its `distil`",
    "evaluate": "Its `evaluate`, 100 runs",
}


def _timings(folder, name):
    command = [sys.executable, "-m", "experiments.support.timings", name]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, check=True
    )
    return json.loads(done.stdout)


def report(repeats):
    """Print the least time of some repeats, which alternate between the two."""
    archive = subprocess.run(["git", "archive", RELEASE, "torch_stc"], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
        shutil.copytree(ROOT / "experiments", Path(release, "experiments"))
        found = [
            [_timings(folder, "observer") | _timings(folder, "cart-pole") for folder in (release, ROOT)]
            for _ in range(repeats)
        ]
    print_header("Work", RELEASE, "Now", "Times faster", "Total ÷ its")
    for key, name in ROWS.items():
        (before, total_before), (now, total) = np.min([[each[key] for each in pair] for pair in found], 0)
        cells = _duration(before), _duration(now), f"{before / now:.1f}", f"{total / total_before:.3f}"
        print_row(name, *("–" if "nan" in cell else cell for cell in cells))


def _duration(seconds):
    return f"{1e3 * seconds:.1f} ms" if seconds < 0.1 else f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
