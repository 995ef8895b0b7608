import contextlib
import itertools
import math

import numpy as np
import pytest

import torch_stc as stc
from experiments.support.compiled import ARM_TOOLS, STRICT, Compiled, on_cortex_m4, run
from tests.helpers import QUICK, Oven, as_log, drive, needs

pytestmark = needs("cc")
PLANTS = {"plain": stc.plants.Pendulum, "oven": lambda: Oven(-10)}


@pytest.fixture(scope="module")
def exports(distilled, distilled_oven, tmp_path_factory):
    """By name, a controller and its library. They share a folder."""
    folder, controllers = tmp_path_factory.mktemp("c"), {"plain": distilled, "oven": distilled_oven}
    return {name: (each, Compiled(each.export_c(folder, name=name), name)) for name, each in controllers.items()}


def spoil(wrong):
    return lambda step, reading: reading * 0 + wrong if 20 < step < 45 else reading


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("alter", [spoil(math.nan), lambda step, reading: reading], ids=["gap", "clean"])
@pytest.mark.parametrize("moved", [False, True])
def test_c_decides_as_python_does(exports, name, alter, moved):
    first = {"setpoint": {"plain": [0.4, 0], "oven": [60]}[name]} if moved else {}
    python, c = (drive(PLANTS[name](), each.start(), 100, alter=alter, **first)[1] for each in exports[name])
    np.testing.assert_allclose(c, python, rtol=1e-3, atol=2e-3)


def test_buffered_readings(exports):
    python, c = (each.start() for each in exports["oven"])
    for readings in ([[20.0]], [[20.1], [20.0], [20.1], [21.2]], [[23.0], [math.nan], [27.5]]):
        expected, found = (live(readings, elapsed=len(readings)) for live in (python, c))
        assert (found[0].item(), found[1]) == pytest.approx((expected[0].item(), expected[1].item()), abs=0.02)


@pytest.mark.parametrize("name", PLANTS)
def test_no_reading_gives_an_input_outside_the_bounds(exports, name):
    (controller, compiled), random = exports[name], np.random.default_rng(0)
    live, (low, high) = compiled.start(), controller.task.input_bounds[0].tolist()
    for _ in range(2000):
        reading = random.choice([math.nan, math.inf, -math.inf, 3e38, -1e20, 0, 1, 50], len(controller.task.setpoint))
        input, hold = live(reading, elapsed=int(random.choice([-5, 0, 1, 10, 500, 2**31 - 1])))
        assert low <= input[0] <= high
        assert 1 <= hold <= 10


@pytest.mark.parametrize("setpoint", [99, math.nan])
def test_a_bad_setpoint_is_refused(exports, setpoint):
    with pytest.raises(ValueError, match="refused"):
        exports["oven"][1].start()([20], setpoint=[setpoint])


@pytest.mark.parametrize("name", PLANTS)
def test_the_example_passes_and_the_source_is_plain(exports, name):
    folder = exports[name][1].folder
    checks = ["-fsanitize=undefined", "-fsanitize-undefined-trap-on-error"]
    run("cc", *STRICT, *checks, folder / f"{name}.c", folder / f"{name}_example.c", "-lm", "-o", folder / name)
    source = (folder / f"{name}.c").read_text()
    assert run(folder / name) == f"{name}: ok\n"
    assert [line for line in source.splitlines() if line.startswith("#include")] == [
        f'#include "{name}.h"',
        "#include <math.h>",
    ]
    assert "double" not in source


@needs("c++")
def test_two_exports_link_into_one_cpp_program(exports, tmp_path):
    folder = exports["oven"][1].folder
    (tmp_path / "main.cpp").write_text(
        """#include "plain.h"
        #include "oven.h"
        #include <cstdio>
        int main() {
            plain_memory first; oven_memory second; float zero[] = {0, 0}, cold[] = {20}, input[1];
            plain_start(&first); oven_start(&second);
            std::printf("%d %d", plain_decide(&first, zero, 0, input), oven_decide(&second, cold, 0, input));
        }"""
    )
    for name in PLANTS:
        run("cc", *STRICT, "-c", folder / f"{name}.c", "-o", tmp_path / f"{name}.o")
        run("c++", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-x", "c++", folder / f"{name}.c")
    run("c++", "-I", folder, tmp_path / "main.cpp", *tmp_path.glob("*.o"), "-o", tmp_path / "both")
    holds = exports["plain"][0]([0, 0])[1], exports["oven"][0].start()([20])[1]
    assert run(tmp_path / "both") == "{} {}".format(*holds)


@needs(*ARM_TOOLS)
@pytest.mark.parametrize("name", PLANTS)
def test_it_fits_a_cortex_m4(exports, name):
    compiled = exports[name][1]
    live = compiled.start()
    _, messages = drive(PLANTS[name](), live, 100)
    holds, instructions, flash = on_cortex_m4(compiled.folder, name, live.calls)
    assert holds.tolist() == messages[:, -1].tolist()
    assert instructions.max() < 150_000
    assert flash < 64_000


def test_a_search_is_distilled_first(controllers, tmp_path):
    folder = controllers["periodic"].export_c(tmp_path / "new" / "folder", name="lqr")
    assert Compiled(folder, "lqr").start()([0.1, 0])[0] == pytest.approx(controllers["periodic"]([0.1, 0])[0], abs=1e-3)


@pytest.mark.parametrize(
    "name", ["", "2fast", "my-oven", "../oven", "ofen_ü", "oven\n", "math", "time", "String", None]
)
def test_a_name_must_be_an_identifier(controller, name, tmp_path):
    with pytest.raises(ValueError, match="C identifier|standard header"):
        controller.export_c(tmp_path, name=name)
    assert not list(tmp_path.iterdir())


def test_a_users_own_file_is_kept(distilled, tmp_path):
    (tmp_path / "main.c").write_text("int main(void) { return 0; }")
    with pytest.raises(FileExistsError, match="so it is kept"):
        distilled.export_c(tmp_path, name="main")


def test_a_name_that_some_systems_use_is_warned_of(distilled, tmp_path):
    with pytest.warns(stc.RunWarning, match="unistd.h hides"):
        distilled.export_c(tmp_path, name="unistd")


@needs("ar")
def test_in_an_arduino_library_the_cores_main_runs(exports, tmp_path):
    (tmp_path / "core.c").write_text('#include <stdio.h>\nint main(void) { return puts("sketch") < 0; }')
    run("cc", "-c", tmp_path / "core.c", "-o", tmp_path / "core.o")
    run("ar", "rcs", tmp_path / "core.a", tmp_path / "core.o")
    sources = exports["oven"][1].folder.glob("*.c")
    run("cc", *STRICT, "-DARDUINO=10819", *sources, tmp_path / "core.a", "-lm", "-o", tmp_path / "sketch")
    assert run(tmp_path / "sketch") == "sketch\n"


@pytest.mark.slow
@pytest.mark.parametrize(("middle", "resolved"), [(3e3, True), (1e7, False)])
def test_readings_that_float_cannot_resolve_are_warned_of(middle, resolved, tmp_path):
    task = stc.Task([(middle - 2, middle + 2)], [(0, 100)], setpoint=[middle + 0.4])
    lqr = stc.baselines.periodic_lqr(([[0.95]], [[0.002]]), task, hold=1, input_weight=1e-4, resting_input=[60])
    small = lqr.distil()
    with contextlib.nullcontext() if resolved else pytest.warns(stc.RunWarning, match="cannot resolve reading 0"):
        compiled = Compiled(small.export_c(tmp_path, name="far"), "far")
    reading = [float(np.float32(middle + 0.39))]
    assert compiled.start()(reading)[0] == pytest.approx(small(reading)[0], abs=0.01)


class Bath:
    """Its sensor reads at most ``TOP``, which lies between two floats."""

    TOP = 297.35

    def __init__(self, noise, load):
        self.noise, self.load, self.random = noise, load, np.random.default_rng(0)

    def reset(self, state=None):
        self.x, self.steps = 294.35, 0
        return [self.x]

    def step(self, input):
        self.x += 0.05 * (293.85 - self.x + 0.05 * float(input[0])) + self.load * (100 <= self.steps < 130)
        self.steps += 1
        return [min(self.random.normal(self.x, self.noise), self.TOP)]


@pytest.mark.slow
def test_c_knows_a_sensor_at_the_end_of_its_range(tmp_path):
    powers = itertools.cycle([20, 60, 30, 100, 100, 10, 45, 20, 50, 25])
    log = as_log(stc.simulate(Bath(0.01, 0), lambda _: ([next(powers)], 20), steps=400))
    task = stc.Task([(293.85, Bath.TOP)], [(0, 100)], initial_state=[294.35], setpoint=[297], message_cost=0.01)
    small = stc.Learner(task, planner=QUICK, observer=True, seed=0).fit(log).controller.distil()
    assert small.observer.reach[0, 1] == pytest.approx(Bath.TOP)
    compiled = Compiled(small.export_c(tmp_path, name="bath"), "bath")
    python, c = (drive(Bath(0, 0.25), each.start(), 200)[1] for each in (small, compiled))
    np.testing.assert_allclose(c, python, atol=0.1)


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_it_refuses_a_build_without_the_tests_for_nan(exports, tmp_path, flag):
    with pytest.raises(RuntimeError, match="fast math removes"):
        run("cc", flag, "-c", exports["plain"][1].folder / "plain.c", "-o", tmp_path / "plain.o")
