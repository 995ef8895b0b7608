"""The exported C takes a band and a price, and keeps a budget, as Python does."""

import numpy as np
import pytest

from experiments.support.compiled import ARM_TOOLS, Compiled, on_cortex_m4
from tests.control.test_budget import Stormy, busiest
from tests.helpers import QUICK, Oven, needs
from torch_stc.distillation import imitation

pytestmark = [needs("cc"), pytest.mark.slow, pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")]
NEWS = [
    {},
    {"band": [(55, np.inf)]},
    {"input_price": [0.0]},
    {"band": [(40, 60)]},
    {"input_price": [-1e-4]},
    {"setpoint": [48]},
]


@pytest.fixture(scope="module")
def export(oven, tmp_path_factory):
    task = Oven.task(max_hold=60, wake=True, band=[(45, 52)], input_price=[1e-4], message_budget=(6, 100))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (("ROUNDS", 1), ("MOST_STEPS", 120), ("MORE_CHECKS", 0)):
            patch.setattr(imitation, name, value)
        small = QUICK.plan(oven.model, task).distil()
    return small, Compiled(small.export_c(tmp_path_factory.mktemp("c"), name="store"), "store")


def test_c_orders_what_python_does(export):
    plant, (python, c) = Stormy(), (each.start() for each in export)
    reading, elapsed, sent, unwatched = plant.reset(), 0, [], 0
    for message in range(90):
        options = {"elapsed": elapsed} | NEWS[message // 15]
        (input, hold), found = python(reading, **options), c(reading, **options)
        assert (found[0].item(), found[1]) == pytest.approx((input.item(), hold.item()), abs=0.05), message
        np.testing.assert_allclose(c.window, [end.numpy() for end in python.window], atol=0.02)
        sent.append(plant.steps)
        unwatched += not np.isfinite(c.window).any()
        for elapsed in range(1, hold + 1):  # noqa: B007
            reading = plant.step(input)
            if not python.window[0] <= reading[0] <= python.window[1]:
                break
    assert unwatched
    assert busiest(sent, 100) <= 6


@pytest.mark.parametrize("options", [{"band": [(60, 50)]}, {"band": [(90, 99)]}, {"input_price": [np.nan]}])
def test_c_refuses_what_python_does(export, options):
    for each in export:
        with pytest.raises(ValueError, match="band|price"):
            each.start()([50.0], **options)


@needs(*ARM_TOOLS)
def test_it_fits_a_cortex_m4(export):
    _, instructions, flash = on_cortex_m4(export[1].folder, "store", [(0, [50.0]), (60, [46.1]), (39, [43.0])])
    assert instructions.max() < 150_000
    assert flash < 64_000
