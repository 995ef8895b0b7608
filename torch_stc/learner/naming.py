"""Match a log's columns with a task's signals, by their names."""

from __future__ import annotations

from dataclasses import replace

from .._core.names import NAME_FIELDS, ColumnNames, Names
from ..exceptions import deferred_warnings
from ..task import Task
from ..transitions import Transitions
from ..transitions.data import check_places


def with_names_of(task: Task, log: Transitions) -> Task:
    """Return the task with the log's names, where it has none of its own."""
    found = {field: ColumnNames(names) for field, names in log.names.items() if names and not getattr(task, field)}
    with deferred_warnings():
        return replace(task, **found) if found else task  # type: ignore[arg-type]


def in_order_of(task: Task, log: Transitions) -> Transitions:
    """Return the log under the task's names. Columns with the very names that the task was given go by those."""
    states = _order(task.state_names, log.state_names)
    inputs = _order(task.input_names, log.input_names)
    return log.changed(
        states=log.states[:, states],
        inputs=log.inputs[:, inputs],
        next_states=log.next_states[:, states],
        disturbances=log.disturbances[:, _order(task.disturbance_names, log.disturbance_names)],
        **{field: getattr(task, field) for field in NAME_FIELDS},
    )


def _order(wanted: Names | None, found: Names | None) -> list[int] | slice:
    if wanted and found and set(wanted) == set(found) and not isinstance(wanted, ColumnNames):
        return [found.index(name) for name in wanted]
    check_places(wanted or (), found or (), "the task and the log")
    return slice(None)
