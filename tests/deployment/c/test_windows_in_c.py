"""The exported C gives Python's windows, statuses and safe inputs."""

import itertools
import math
import warnings

import numpy as np
import pytest

import torch_stc as stc
from experiments.support.compiled import ARM_TOOLS, STRICT, Compiled, on_cortex_m4, run
from tests.helpers import QUICK, Faulty, Heater, Oven, heater_data, heater_task, needs, program, total
from torch_stc.control.live import runs_of
from torch_stc.distillation import imitation

pytestmark = [needs("cc"), pytest.mark.slow]
PLANTS = {"observer": lambda: Oven(20, since=70), "state": lambda: Heater(load=lambda step: 0.4 * (step >= 70))}
PLANTS |= {"rival": PLANTS["observer"], "limited": Oven, "levels": Oven}


@pytest.fixture(scope="module")
def exports(oven, waking_oven, tmp_path_factory):
    """By name, an explicit controller and its library."""
    limited = heater_task(wake=True, max_hold=30, min_hold=2, loss=0.1, delay=1, state_limits=[(0, 48)])
    originals = {
        "observer": waking_oven,
        "state": QUICK.plan(stc.GPDynamics.fit(heater_data()), limited),
        "rival": stc.baselines.send_on_delta(oven.model, Oven.task(max_hold=12), delta=1.5),
        "limited": QUICK.plan(oven.model, Oven.task(max_hold=20, state_limits=[(48.5, 53)])),
        "levels": QUICK.plan(oven.model, Oven.task(input_levels=[[0, 30, 60, 100]])),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(imitation, "ROUNDS", 1)
        patch.setattr(imitation, "MOST_STEPS", 120)
        small = {name: each.distil() for name, each in originals.items()}
    folder = tmp_path_factory.mktemp("c")
    return {name: (each, Compiled(each.export_c(folder, name=name), name)) for name, each in small.items()}


def test_c_orders_what_python_does(exports):
    for name, (controller, compiled) in exports.items():
        for fault in (None, math.nan, -127.0, 850.0, 44.0)[: 4 + (name != "state")]:
            plant = Faulty(PLANTS[name](), 130, 130 if fault is None else 240, lambda _, fault=fault: fault)
            python, c, statuses = controller.start(), compiled.start(), set()
            reading, elapsed = plant.reset(), 0
            while len(plant.true) < 320:
                (input, hold), found = python(reading, elapsed=elapsed), c(reading, elapsed=elapsed)
                assert (found[0].item(), found[1]) == pytest.approx((input.item(), hold.item()), abs=0.05), (
                    name,
                    fault,
                )
                np.testing.assert_allclose(c.window, [end.numpy() for end in python.window], atol=0.02)
                assert c.status == python.status
                statuses.add(c.status)
                for elapsed in range(1, hold + 1):
                    reading = plant.step(input)
                    if runs_of(python).state.order.ends(np.array([elapsed]), np.array([reading]))[0]:
                        break
            assert statuses == ({"ok"} if fault is None else {"ok", "sensor_fault"})
            assert c.status == "ok"


@needs(*ARM_TOOLS)
def test_it_fits_a_cortex_m4(exports):
    calls = [(0, [50.0]), (40, [50.1]), (39, [53.0])]
    _, instructions, flash = on_cortex_m4(exports["observer"][1].folder, "observer", calls)
    assert instructions.max() < 150_000
    assert flash < 64_000


def test_the_distilled_controller_costs_what_the_search_does(exports, waking_oven):
    runs = [
        stc.simulate(PLANTS["observer"](), each, steps=300, seed=0) for each in (exports["observer"][0], waking_oven)
    ]
    assert runs[0].early.any()
    assert total(runs[0]) < 1.05 * total(runs[1])


@pytest.mark.parametrize(
    "changes",
    [{}, {"max_hold": 1}, {"delay": 2, "loss": 0.1}, {"move_cost": 0.01, "state_limits": [(-1.4, 1.4)] * 2}],
    ids=lambda changes: "+".join(changes) or "plain",
)
def test_windows_compile_without_a_warning(model, tmp_path, monkeypatch, changes):
    for name, value in (("ROUNDS", 1), ("SAMPLES_PER_STATE", 30), ("MOST_STEPS", 10)):
        monkeypatch.setattr(imitation, name, value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stc.RunWarning)
        QUICK.plan(model, stc.plants.Pendulum().task(wake=True, **changes)).export_c(tmp_path, name="quiet")
    for compiler, optimisation in itertools.product(filter(program, ("cc", "arm-none-eabi-gcc")), ("-O2", "-Os")):
        assert run(compiler, *STRICT, optimisation, "-c", tmp_path / "quiet.c", "-o", tmp_path / "quiet.o") == ""
