"""Rules that hold for the package as a whole."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_stc as stc

ROOT = Path(stc.__file__).parent
LAYERS = [
    ["_core"],
    ["task", "costs", "gaussian", "trajectory", "exceptions"],
    ["transitions"],
    ["dynamics"],
    ["estimation"],
    ["planning"],
    ["plants"],
    ["simulation"],
    ["learner"],
    ["baselines", "evaluation", "sweeps"],
    ["deployment"],
    ["__main__"],
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    """Yield the top-level parts of the package that a file imports when it is loaded."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".")[1] for alias in node.names)


@pytest.mark.parametrize("part", [*LEVELS, "plotting"])
def test_imports_follow_the_layers(part):
    files = list((ROOT / part).rglob("*.py")) or [ROOT / f"{part}.py"]
    highest = 1 if part == "plotting" else LEVELS[part]
    assert {name for file in files for name in imported_parts(file) if name != part and LEVELS[name] > highest} == set()


def test_every_part_has_a_layer():
    parts = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert parts == {*LEVELS, "plotting", "__init__"}


SCRIPT = """
import random, sys, warnings
import gpytorch, joblib, numpy, scipy.integrate, scipy.stats, torch, tqdm.auto

def snapshot():
    return (
        torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist(),
        numpy.random.get_state()[1].tolist(), numpy.geterr(), random.getstate(), list(warnings.filters),
        gpytorch.settings.fast_computations.solves.on(), "matplotlib" in sys.modules,
    )

before = snapshot()
import torch_stc as stc
plant = stc.plants.Pendulum(noise=0.01)
learner = stc.Learner(plant.task(), planner=stc.MultiscalePlanner(resolution=32))
learner.learn(plant, episodes=2, steps=20, progress=False)
assert snapshot() == before
"""


def test_importing_and_learning_change_no_global_state():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
