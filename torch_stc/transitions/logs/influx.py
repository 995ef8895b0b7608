"""InfluxDB's annotated CSV: a sequence of tables, each with its own header, of which the last may report an error."""

from __future__ import annotations

import re

import pandas as pd
from pandas import DataFrame

from .layout import key
from .request import Request
from .rows import Table, frame, is_filled

ANNOTATIONS = ["#group", "#datatype", "#default"]
# These say nothing of which series a row belongs to.
NO_TAGS = ["", "result", "table", "_start", "_stop", "_time", "_value"]
# The query builder names a result after the function of its aggregateWindow.
AGGREGATES = ["mean", "median", "min", "max", "sum", "first", "last"]
_START = re.compile(r"(?:#group|#datatype|#default)([,;\t])|([,;\t]?)result[,;\t]table[,;\t]")


def table_of(lines: list[str], request: Request) -> Table | None:
    """Return all its tables as one. None if these are not such lines, or lack a column."""
    start = _START.match(next(filter(None, lines), ""))
    if start is None or not all(isinstance(column, str) for column in request.columns):
        return None
    delimiter, wanted = start[1] or start[2] or ",", [key(str(column)) for column in request.columns]
    rows = frame(lines, 0, delimiter)
    rows = rows[is_filled(rows)]
    is_header = (rows.isin(["result", "table"]).sum(axis=1) > 1) | (rows.isin(["error", "reference"]).sum(axis=1) > 1)
    is_annotation = rows[0].isin(ANNOTATIONS)
    begins = (is_annotation | is_header) & ~is_annotation.shift(fill_value=False)
    tables = (_named(part) for _, part in rows.groupby(begins.cumsum()))
    # As between two logs that were joined, each later header stays as an empty row.
    cells, tags = (pd.concat(parts).iloc[1:] for parts in zip(*tables, strict=True))
    if not set(wanted) <= set(cells.columns):
        return None
    _check_windows(cells, request)
    tags = tags.drop(columns=wanted, errors="ignore").fillna("")
    return Table(cells[wanted].fillna("").set_axis(request.columns, axis=1), tags, delimiter, list(tags.columns))


def _named(rows: DataFrame) -> tuple[DataFrame, DataFrame]:
    """Return the whole rows of one table under their names, and their tags. Its header's row is left empty."""
    is_annotation = rows[0].isin(ANNOTATIONS)
    annotations, rows = rows[is_annotation].set_axis(rows[0][is_annotation]), rows[~is_annotation]
    header = pd.Index(rows.head(1).dropna(axis=1).to_numpy().ravel(), dtype=object).map(key)
    body = rows.iloc[1:]
    for line, row in body.head(1).iterrows() if list(filter(None, header)) == ["error", "reference"] else ():
        cause = next(filter(None, row.dropna()))
        raise ValueError(f"line {line} says that the query failed, so the export is not whole: {cause!r}")
    for line, row in body[is_filled(body.iloc[:, len(header) :])].iterrows():
        raise ValueError(f"line {line} has {row.count()} cells, but its table has {len(header)} columns")

    def under_their_names(part: DataFrame) -> DataFrame:
        return part.iloc[:, : len(header)].set_axis(header, axis=1).loc[:, ~header.duplicated(keep="last")]

    body, annotations = under_their_names(body).dropna(), under_their_names(annotations).reindex(ANNOTATIONS)
    if "result" in body:
        body = body.assign(result=body["result"].mask(body["result"].eq(""), annotations.at["#default", "result"]))
    # In a pivoted table, only the columns of the group tell series apart.
    is_text = annotations.loc["#datatype"].fillna("string").eq("string") & ("_value" in header)
    is_tag = (annotations.loc["#group"].eq("true") | is_text) & ~body.columns.isin(NO_TAGS)
    body = body.reindex(rows.index[:1].append(body.index))
    return body, body.loc[:, is_tag]


def _check_windows(cells: DataFrame, request: Request) -> None:
    """Refuse an input whose windows are stamped at their ends. It would seem to act after its effect."""
    known = cells.reindex(columns=["_time", "_start", "_stop", "result"]).dropna(subset=["_time", "_start", "_stop"])
    # A range leaves out its end, so only a window is stamped there.
    if not (known["_time"].eq(known["_stop"]) | known["result"].isin(AGGREGATES)).any():
        return
    starting = cells.loc[known.index[known["_time"].eq(known["_start"])]]
    labels = [] if request.signal is None else starting[key(str(request.signal))].dropna().unique()
    for name in request.inputs:
        spellings = name, str(name).rpartition(":")[0] or name
        if starting.empty or (request.signal and not any(request.signal_among(labels, each) for each in spellings)):
            raise ValueError(
                f"{name!r} comes from aggregateWindow, which stamps a window at its end, so this input would seem to "
                "act a window late. Export the raw values, which dt averages itself, or query the inputs with "
                'timeSrc: "_start" and createEmpty: true'
            )
