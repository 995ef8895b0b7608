"""The names of a plant's states and inputs, and how messages and tables show them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

from pandas import DataFrame
from torch import Tensor

Names: TypeAlias = tuple[str, ...]
NAME_FIELDS = ("state_names", "input_names", "disturbance_names")


class ColumnNames(Names):
    """Names that were taken from a log's columns. The user did not ask for them, so they never cause an error."""


def as_names(given: Iterable[str] | None, count: int, kind: str) -> Names | None:
    """Return checked names for so many of a ``kind``, which is "state", "input" or "disturbance"."""
    if given is None or isinstance(given, ColumnNames):
        return given if given is not None and len(given) == count else None
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset):
        raise TypeError(f"{kind}_names must be a list of texts, found {type(given).__name__}")
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(names) != count:
        raise ValueError(f"{kind}_names has {len(names)} entries, but there are {count} {kind}s")
    for index, name in enumerate(names):
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"{kind}_names[{index}] is {name!r}, but each name must be a text that is not blank")
        if name in names[:index]:
            raise ValueError(f"{kind}_names has {name!r} twice; give each {kind} its own name")
    return tuple(map(str, names))


def column_names(columns: Iterable[Any]) -> ColumnNames | None:
    """Return a table's columns as names, if they all have different ones."""
    listed = list(columns)
    named = all(isinstance(column, str) and column.strip() for column in listed)
    return ColumnNames(map(str, listed)) if listed and named and len(set(listed)) == len(listed) else None


def described(kind: str, index: int, names: Names | None) -> str:
    """Return a signal as a message speaks of it: "state 0", or "state 0 ('kelvin')"."""
    return f"{kind} {index}" if names is None else f"{kind} {index} ({names[index]!r})"


def described_entry(argument: str, index: int, names: Names | None) -> str:
    """Return the same for an entry of an argument: "setpoint[0]", or "setpoint[0] ('kelvin')"."""
    return f"{argument}[{index}]" if names is None else f"{argument}[{index}] ({names[index]!r})"


def headings(names: Names | None, count: int, kind: str) -> Names:
    """Return the names, or else "state_0" and so on."""
    return names or tuple(f"{kind}_{index}" for index in range(count))


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Return the names, with underscores after each that is ``taken`` or repeated, in any letter case."""
    seen, result = {name.casefold() for name in taken}, []
    for name in names:
        while name.casefold() in seen:
            name += "_"
        seen.add(name.casefold())
        result.append(name)
    return result


def signal_frame(index: str, names: Iterable[str], signals: Tensor, **others: Tensor) -> DataFrame:
    """Return a table of the ``signals`` ``(N, k)`` under their names, and then of the other columns ``(N,)``."""
    columns = dict(zip(distinct(names, taken=others), signals.T, strict=True)) | others
    return DataFrame({name: column.numpy().copy() for name, column in columns.items()}).rename_axis(index)
