"""What a sweep varies."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from ..learner import Learner
from ..task import Task

Label: TypeAlias = str | int | float | None
# For each option that varies, its values by their labels.
Variations: TypeAlias = dict[str, dict[Label, Any]]

OF_THE_TASK = tuple(field.name for field in dataclasses.fields(Task) if field.name != "message_cost")
OF_THE_LEARNER = tuple(name for name in inspect.signature(Learner).parameters if name not in ("task", "seed", "device"))
OF_LEARNING = ("episodes", "sparse")


class Point(NamedTuple):
    message_cost: float
    seed: int
    labels: tuple[tuple[str, Label], ...] = ()

    def record(self) -> dict[str, Any]:
        return {"message_cost": self.message_cost, "seed": self.seed, **dict(self.labels)}

    def __str__(self) -> str:
        return ", ".join([f"price {self.message_cost:g}", *(f"{name} {label}" for name, label in self.labels)]) + (
            f" and seed {self.seed}"
        )


def as_variations(vary: Mapping[str, Any] | None) -> Variations:
    if not isinstance(vary, Mapping | None):
        raise TypeError(f'vary must map options to their values, as in {{"max_hold": [5, 10]}}; found {vary!r}')
    variations = {}
    for name, values in (vary or {}).items():
        if name not in (*OF_THE_TASK, *OF_THE_LEARNER, *OF_LEARNING):
            raise ValueError(
                f"vary names {name!r}, but takes only the arguments of Task and "
                f"{', '.join(OF_THE_LEARNER + OF_LEARNING)}. Prices and seeds have their own arguments"
            )
        if isinstance(values, Mapping):
            variations[name] = {_label(label): value for label, value in values.items()}
        else:
            values = listed(values, f"vary[{name!r}]")
            variations[name] = {_label(value): value for value in values}
        if len(variations[name]) < max(len(values), 1):
            raise ValueError(f"vary[{name!r}] needs values with different names; give them as {{label: value}}")
    return variations


def all_points(prices: Iterable[float], seeds: Iterable[int], variations: Variations) -> list[Point]:
    variants = itertools.product(*([(name, label) for label in values] for name, values in variations.items()))
    prices, seeds = sorted(set(prices)), sorted(set(seeds))
    return [Point(price, seed, labels) for labels in variants for price in prices for seed in seeds]


def listed(values: Any, name: str) -> list[Any]:
    found = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not found:
        raise ValueError(f"{name} must list at least one value, found {values!r}")
    return found


def _label(value: Any) -> Label:
    """Return plain data that is the same in any process."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Label):
        return value
    if isinstance(value, list | tuple) or dataclasses.is_dataclass(value):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)
