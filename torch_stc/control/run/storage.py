"""The state of some runs as tensors and plain data, and back."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compat import current
from ..._core.batches import on_host
from ..._core.rows import Rows
from ...estimation.health import Sensors
from ...estimation.silence import Window
from ...estimation.tracker import Estimate
from ...task import Task
from ..order import Order
from .hand_over import check_signals, taken_over
from .runtime import RunState, Runtime


def pack(runtime: Runtime, state: RunState) -> dict[str, Any]:
    """Return a copy on the CPU. The targets are left out, since they follow from the outlook."""
    content = _as_plain(state._replace(target=None))  # type: ignore[arg-type]
    return {"task": runtime.task.pack(), "model": _fingerprint(runtime), "runs": content}


def is_of(runtime: Runtime, content: dict[str, Any]) -> bool:
    """Return whether packed runs were for the same task, and were followed on the same model."""
    same_model = bool(content["model"] == _fingerprint(runtime))
    return same_model and runtime.task.is_same_problem(Task.unpack(content["task"]))


def unpack(runtime: Runtime, content: dict[str, Any]) -> RunState:
    """Undo ``pack``. Runs of another controller for the same signals are taken over."""
    check_signals(Task.unpack(content["task"]), runtime.task)
    saved = current(content)["runs"]
    fresh = runtime.start(len(saved["order"]["hold"]))
    if is_of(runtime, content):
        state = _shaped_like(fresh._replace(target=None), saved)._replace(target=fresh.target)  # type: ignore[arg-type]
    else:
        state = taken_over(runtime, _without_the_model(fresh, saved))
    if not np.isfinite(state.order.inputs).all():
        raise ValueError("the state has an input that is not finite")
    return state


def _without_the_model(fresh: RunState, saved: dict[str, Any]) -> RunState:
    """Return those parts of saved runs that any controller of their signals can read."""
    window = saved["order"]["window"] and Window.open(*fresh.outlook.setpoints.values.shape)
    parts = {"order": fresh.order._replace(window=window), "outlook": fresh.outlook, "log": fresh.log}
    state = fresh._replace(**{name: _shaped_like(like, saved[name]) for name, like in parts.items()})
    state = state._replace(ages=None if saved["ages"] is None else saved["ages"].numpy())
    if not (isinstance(fresh.estimate, Estimate) and saved["estimate"]):
        return state
    sensors: Sensors = _shaped_like(fresh.estimate.sensors, saved["estimate"]["sensors"])
    return state._replace(estimate=fresh.estimate._replace(sensors=sensors))


def _fingerprint(runtime: Runtime) -> str:
    """Return a digest of what gives an estimate its meaning. It is the same on any device, and after saving."""
    controller, digest = runtime.controller, hashlib.sha256()
    if runtime.tracker is not None and controller.matcher is not None:
        posterior = controller.matcher.posterior
        for table in (posterior.centre, posterior.slope, posterior.offset, posterior.weights):
            digest.update(table.cpu().numpy().astype("<f8").tobytes())
        digest.update(repr((runtime.tracker.estimator.lag, controller.follows_load)).encode())
    digest.update(repr(controller.window_rule is None).encode())
    return digest.hexdigest()


def _as_plain(batch: Any) -> Any:
    if isinstance(batch, tuple):
        return {name: _as_plain(part) for name, part in batch._asdict().items()}  # type: ignore[attr-defined]
    if batch is None:
        return None
    return torch.from_numpy(np.array(on_host(batch) if isinstance(batch, Tensor) else batch, order="C"))


def _shaped_like(like: Any, saved: Any, any_length: bool = False) -> Any:
    """Return saved data in the types, the shapes and the places of a fresh batch."""
    if like is None:
        return None
    if isinstance(like, tuple):
        fields = like._asdict().items()  # type: ignore[attr-defined]
        return type(like)(
            *(_shaped_like(part, saved[name], isinstance(like, Rows | Order | Window)) for name, part in fields)
        )
    expected = list(like.shape)
    if any_length and like.ndim == saved.ndim > 1:
        expected[1] = max(saved.shape[1], 1)
    if list(saved.shape) != expected:
        raise ValueError(f"the state has a table of shape {tuple(saved.shape)} where {tuple(expected)} belongs")
    return saved.to(like, copy=True) if isinstance(like, Tensor) else saved.cpu().numpy().astype(like.dtype)
