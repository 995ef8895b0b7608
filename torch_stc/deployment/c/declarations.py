"""Write numbers, tables and the user's names as C."""

from __future__ import annotations

import re
import textwrap
import unicodedata

import numpy as np
from torch import Tensor

from ..._core.names import distinct
from ...control.policies.explicit import RBFNetwork
from ...exceptions import RunWarning, warn
from ...task import Task

LARGEST, SMALLEST = 1e37, 1e-37
# A header of one of these names would hide the standard's. The second kind hides a header on some systems only.
STANDARD_HEADERS = (
    "assert complex ctype errno features fenv float inttypes iso646 limits locale math setjmp signal stdalign stdarg "
    "stdatomic stdbit stdbool stdckdint stdcountof stddef stdint stdio stdlib stdmchar stdnoreturn string tgmath "
    "threads time uchar wchar wctype"
)
SYSTEM_HEADERS = (
    "alloca arduino dirent endian fcntl io malloc memory newlib poll process pthread sched search semaphore strings "
    "termios unistd windows wire"
)


class Tables:
    """C declarations. Whole numbers are enumerators, so that they can size arrays."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def __str__(self) -> str:
        return "\n".join(self._lines).strip()

    def comment(self, text: str) -> None:
        self._lines += ["", f"/* {text} */"]

    def counts(self, **counts: int) -> None:
        entries = ", ".join(f"{name}\0=\0{count}" for name, count in counts.items())
        self._lines += [line.replace("\0", " ") for line in _wrapped(f"enum {{ {entries} }};")]

    def integers(self, **lists: list[int]) -> None:
        for name, values in lists.items():
            self._lines += _wrapped(f"static const int {name}[] = {{{', '.join(map(str, values or [0]))}}};")

    def floats(self, **tables: Tensor | np.ndarray | float | tuple[float, ...] | list[float]) -> None:
        for name, table in tables.items():
            values = table.cpu().numpy() if isinstance(table, Tensor) else np.array(table, dtype=float)
            # C has no empty arrays.
            values = values if values.size else np.zeros([max(size, 1) for size in values.shape])
            sizes = "".join(f"[{size}]" for size in values.shape)
            self._lines += _wrapped(f"static const float {name}{sizes} = {_literal(values)};")

    def fitted(self, name: str, function: RBFNetwork) -> None:
        rbf = function.rbf
        self.counts(**{f"{name}_GROUPS": rbf.centres.shape[0], f"{name}_GROUP_SIZE": rbf.centres.shape[1]})
        parts = {
            "TRANSFORMS": rbf.transforms,
            "CENTRES": rbf.centres,
            "WEIGHTS": rbf.weights.T,
            "LINEAR": function.linear_part.T,
        }
        self.floats(**{f"{name}_{part}": table.flatten() for part, table in parts.items()})


def _literal(values: np.ndarray) -> str:
    if values.ndim:
        return "{" + ", ".join(map(_literal, values)) + "}"
    if np.isnan(values):
        raise ValueError("the controller holds a NaN, so it cannot be exported; plan it again")
    return str(np.float32(values.clip(-LARGEST, LARGEST) * (abs(values) > SMALLEST))) + "f"


def _wrapped(line: str) -> list[str]:
    return textwrap.wrap(line, 120, subsequent_indent="    ", break_on_hyphens=False)


def check_name(name: str) -> None:
    """Refuse a name that cannot be that of an export."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name must be a C identifier, of letters, digits and underscores, such as 'oven'; found {name!r}"
        )
    if name.lower() in STANDARD_HEADERS.split():
        raise ValueError(f"{name}.h is a standard header of C; choose another name")
    if name.lower() in SYSTEM_HEADERS.split():
        warn(RunWarning(f"{name}.h hides a header of some systems, if its folder is on the include path; rename it"))


def signal_macros(task: Task, export: str) -> str:
    """Return, for the signals that have names, a macro for each one's index, and one that lists them as strings."""
    lines = []
    named = {"READING": task.state_names, "INPUT": task.input_names, "DISTURBANCE": task.disturbance_names}
    for kind, names in named.items():
        if names is not None:
            prefix = f"#define {export.upper()}_{kind}_"
            words = distinct((_word(name) or str(index) for index, name in enumerate(names)), taken=["NAMES"])
            lines += ["", f"{prefix}NAMES {{{', '.join(map(_string, names))}}}"]
            lines += [f"{prefix}{word} {index}" for index, word in enumerate(words)]
    return "".join(line + "\n" for line in lines)


def _word(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[A-Z0-9]+", letters.upper()))


def _string(name: str) -> str:
    """Return a literal of the name's UTF-8. Nothing in it can end the string, or form a trigraph or a comment."""
    data = name.encode(errors="backslashreplace")
    return '"' + re.sub(rb'[^ -~]|["\\?*]', lambda byte: b"\\%03o" % byte[0][0], data).decode() + '"'
