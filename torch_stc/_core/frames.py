"""Results as pandas tables. pandas is optional, so it is imported only when a table is asked for."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .names import distinct

if TYPE_CHECKING:
    from pandas import DataFrame


def data_frame(data: Any) -> DataFrame:
    """Return ``pandas.DataFrame(data)``, or say how to get pandas."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas; run pip install pandas") from error
    return pandas.DataFrame(data)


def signal_frame(index: str, names: Iterable[str], signals: Tensor, **others: Tensor) -> DataFrame:
    """Return a table of the ``signals`` ``(N, k)`` under their names, and then of the other columns ``(N,)``."""
    columns = dict(zip(distinct(names, taken=others), signals.T, strict=True)) | others
    return data_frame({name: column.numpy().copy() for name, column in columns.items()}).rename_axis(index)
