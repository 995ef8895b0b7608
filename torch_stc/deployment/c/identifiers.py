"""The user's names in C: that of the export, and those of its readings and inputs."""

from __future__ import annotations

import re
import unicodedata

from ..._core.names import distinct
from ...exceptions import RunWarning, warn
from ...task import Task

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
