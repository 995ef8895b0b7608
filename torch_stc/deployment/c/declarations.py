"""Write numbers and tables as C declarations."""

from __future__ import annotations

import textwrap

import numpy as np
from torch import Tensor

from ...control.policies.explicit import RBFNetwork

LARGEST, SMALLEST = 1e37, 1e-37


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
