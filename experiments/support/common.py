"""What the experiments share: options, parallel runs, tables and figures."""

import argparse
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import joblib
import numpy as np
import torch

from torch_stc.sweeps.job import one_thread


def parser(description, seeds=None):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--output", type=Path, default=Path("output"), help="the folder for figures")
    if seeds:
        options.add_argument("--seeds", type=int, nargs="+", default=list(seeds))
        options.add_argument("--jobs", type=int, default=-1, help="processes, each on one core")
    return options


def in_parallel(function, arguments, jobs):
    """Yield ``function(*each)`` in order."""
    calls = (joblib.delayed(_on_one_thread)(function, *each) for each in arguments)
    return joblib.Parallel(jobs, return_as="generator")(calls)


def _on_one_thread(function, *arguments):
    with one_thread():
        return function(*arguments)


@contextmanager
def quietly():
    """Collect warnings in a list, and show none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def peak_gigabytes(device="cpu"):
    """Return the most memory that this process has held. Windows does not say."""
    if torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def print_row(*cells):
    print("| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def spread(values, form):
    """Return "mean (least–most)", or the one figure that they all round to."""
    middle, least, most = (format(summary(values), form) for summary in (np.mean, np.min, np.max))
    return middle if least == most else f"{middle} ({least}{' to ' if least[0] == '-' else '–'}{most})"


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    print(f"saved {folder / name}.png")
