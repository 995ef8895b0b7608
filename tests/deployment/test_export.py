import math

import numpy as np
import pytest

import torch_stc as stc
from experiments.compiled import ARM_TOOLS, STRICT, Compiled, on_cortex_m4, run
from tests.helpers import Oven, drive, needs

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


@pytest.mark.parametrize("name", ["", "2fast", "my-oven", "../oven", "ofen_ü", "oven\n", "math", None])
def test_a_name_must_be_an_identifier(controller, name, tmp_path):
    with pytest.raises(ValueError, match="C identifier|standard header"):
        controller.export_c(tmp_path, name=name)
    assert not list(tmp_path.iterdir())


def test_a_users_own_file_is_kept(distilled, tmp_path):
    (tmp_path / "main.c").write_text("int main(void) { return 0; }")
    with pytest.raises(FileExistsError, match="so it is kept"):
        distilled.export_c(tmp_path, name="main")
