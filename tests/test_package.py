"""Rules that hold for the package as a whole."""

import ast
import configparser
import graphlib
import os
import re
import runpy
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest
import torch

import torch_stc as stc
from torch_stc._core import archive

ROOT = Path(stc.__file__).parent
LAYERS = [
    ["_core"],
    ["_compat"],
    [
        "costs",
        "callable_cost",
        "bands",
        "gaussian",
        "exceptions",
        "plotting",
        "task",
        "schedule",
        "trajectory",
        "portable",
    ],
    ["transitions"],
    ["dynamics"],
    ["estimation"],
    ["identification"],
    ["control"],
    ["plants"],
    ["simulation"],
    ["planning", "distillation"],
    ["baselines"],
    ["renewal", "validation"],
    ["learner"],
    ["sweeps", "deployment"],
    ["__init__", "__main__"],
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
HAND_OVERS = {
    (("control", "controller"), ("distillation", "__init__")),
    (("control", "controller"), ("renewal",)),
    (("control", "controller"), ("deployment", "c", "__init__")),
}


def imports():
    """Return every (importer, imported) pair of the package's files, also inside functions and for type checkers."""
    pairs = set()
    for file in ROOT.rglob("*.py"):
        importer = file.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("torch_stc") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                package = ".".join(["torch_stc", *importer[:-1]])
                top, *module = resolve_name("." * node.level + (node.module or ""), package).split(".")
                pairs |= {(importer, file_of(*module, alias.name)) for alias in node.names if top == "torch_stc"}
    return pairs


def file_of(*path):
    """Return the file that a dotted name is, or else the one that defines it."""
    if ROOT.joinpath(*path, "__init__.py").exists():
        return (*path, "__init__")
    return (
        path if f"{path[-1]}.py" in {file.name for file in ROOT.joinpath(*path[:-1]).glob("*")} else file_of(*path[:-1])
    )


IMPORTS = imports()


def test_every_part_has_a_layer():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")} == set(LEVELS)


def test_only_the_three_hand_overs_import_upward():
    assert {(file, used) for file, used in IMPORTS if LEVELS[used[0]] > LEVELS[file[0]]} == HAND_OVERS


def test_no_files_or_folders_import_each_other_in_a_circle():
    siblings = graphlib.TopologicalSorter()
    for file, used in IMPORTS - HAND_OVERS:
        depth = len(os.path.commonprefix([file, used])) + 1
        siblings.add(file[:depth], used[:depth])
    assert ("control",) in list(siblings.static_order())


def test_plotting_is_a_leaf_and_the_deployments_share_nothing():
    assert {used[0] for file, used in IMPORTS if file[0] == "plotting"} <= {"plotting", "_core", "task", "gaussian"}
    assert all(file[1] == used[1] for file, used in IMPORTS if file[0] == used[0] == "deployment")


def test_the_version_has_one_source():
    settings = configparser.ConfigParser()
    settings.read(ROOT.parent / "setup.cfg")
    assert settings["metadata"]["version"] == "attr: torch_stc.__version__"
    assert re.fullmatch(r"\d+\.\d+\.\d+", stc.__version__)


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


@pytest.mark.slow
def test_importing_and_learning_change_no_global_state():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_warning_names_the_users_own_line(model):
    task = stc.plants.Pendulum().task(band=[(-0.1, 0.1), (-1, 1)])
    with pytest.warns(stc.RunWarning) as caught:
        stc.simulate(stc.plants.Pendulum(), stc.baselines.periodic_lqr(model, task, hold=2), steps=4)
    assert {each.filename for each in caught} == {__file__}


def test_a_torch_whose_files_can_run_code_is_refused(monkeypatch):
    assert f"torch>={archive.OLDEST_TORCH}\n" in (ROOT.parent / "setup.cfg").read_text()
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1+cpu"))
    with pytest.raises(ImportError, match="needs torch 2.10"):
        runpy.run_path(archive.__file__)
