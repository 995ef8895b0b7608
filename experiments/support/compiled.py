"""Build an exported controller, and call it from Python or on an emulated Cortex-M4F."""

import ctypes
import re
import subprocess
from pathlib import Path

import numpy as np

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wdouble-promotion", "-Wshadow", "-Werror"]
CORTEX_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
ARM_TOOLS = ("arm-none-eabi-gcc", "qemu-system-arm")
BOARD = Path(__file__).parent / "board"
# With -icount shift=7 an instruction takes 128 ns, and the board's SysTick ticks every 40 ns.
INSTRUCTIONS_PER_TICK = 40 / 128


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


class Compiled:
    """An export as a shared library. ``start()`` works like a controller's."""

    def __init__(self, folder, name):
        self.folder, self.name = Path(folder), name
        run("cc", *STRICT, "-shared", "-fPIC", self.folder / f"{name}.c", "-lm", "-o", self.folder / f"{name}.so")
        self._library = ctypes.CDLL(str(self.folder / f"{name}.so"))
        header = (self.folder / f"{name}.h").read_text()
        self.readings, self.inputs = (int(re.search(rf"_{word} (\d+)", header)[1]) for word in ("READINGS", "INPUTS"))

    def call(self, function, *arguments):
        return getattr(self._library, f"{self.name}_{function}")(*arguments)

    def start(self):
        return _Run(self)


class _Run:
    """Keeps each call's elapsed steps and reading in ``calls``."""

    def __init__(self, compiled):
        self._compiled, self._memory, self._hold, self.calls = compiled, (ctypes.c_float * 10_000)(), 0, []
        compiled.call("start", self._memory)

    def __call__(self, reading, *, elapsed=None, setpoint=None, band=None, input_price=None, disturbances=None):
        call, input = self._compiled.call, (ctypes.c_float * self._compiled.inputs)()
        if setpoint is not None and call("set_setpoint", self._memory, _floats(setpoint)):
            raise ValueError("the setpoint was refused")
        if band is not None and call("set_band", self._memory, *map(_floats, np.transpose(band))):
            raise ValueError("the band was refused")
        if input_price is not None and call("set_input_price", self._memory, _floats(input_price)):
            raise ValueError("the price was refused")
        if disturbances is not None and call("set_disturbances", self._memory, _floats(disturbances)):
            raise ValueError("the disturbances were refused")
        *earlier, newest = np.atleast_2d(np.asarray(reading))
        for row in earlier:
            call("observe", self._memory, _floats(row))
        elapsed = self._hold if elapsed is None else elapsed
        self._hold = call("decide", self._memory, _floats(newest), elapsed, input)
        self.calls.append((elapsed, newest))
        return np.array(input, dtype=float), self._hold

    @property
    def window(self):
        low, high = (_floats([0] * self._compiled.readings) for _ in range(2))
        self._compiled.call("window", self._memory, low, high)
        return np.array(low, dtype=float), np.array(high, dtype=float)

    @property
    def status(self):
        return ("ok", "sensor_fault")[self._compiled.call("status", self._memory)]


def _floats(values):
    return (ctypes.c_float * len(values))(*map(float, values))


def on_cortex_m4(folder, name, calls):
    """Replay a run's calls under QEMU. Return each decision's hold and instructions, and the image's bytes of flash."""
    folder = Path(folder)
    rows = (f"{{{elapsed}, {{{', '.join(f'{entry:.9e}f' for entry in row)}}}}}" for elapsed, row in calls)
    (folder / "calls.inc").write_text(",\n".join(rows))
    names = [f"-D{word}={name}_{word}" for word in ("memory", "start", "decide")]
    sizes = [f"-D{word}={name.upper()}_{word}" for word in ("READINGS", "INPUTS")]
    compile = ["arm-none-eabi-gcc", *CORTEX_M4F, *STRICT, "-I", folder]
    run(*compile, "-c", folder / f"{name}.c", "-o", folder / "controller.o")
    run(*compile, *names, *sizes, f'-DHEADER="{name}.h"', "-c", BOARD / "replay.c", "-o", folder / "replay.o")
    image, parts = folder / "image.elf", (folder / "replay.o", folder / "controller.o")
    run(*compile, "-nostartfiles", "--specs=nano.specs", "-T", BOARD / "mps2.ld", *parts, "-lm", "-o", image)

    board = ["-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting", "-icount", "shift=7"]
    printed = run("qemu-system-arm", *board, "-kernel", image)
    holds, ticks = np.array(re.findall(r"^(\d+) (\d+)$", printed, re.M), dtype=int).T
    text, data = map(int, run("arm-none-eabi-size", image).splitlines()[1].split()[:2])
    return holds, ticks * INSTRUCTIONS_PER_TICK, text + data
