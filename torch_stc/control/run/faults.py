"""The orders of plants whose sensors are suspect: a probe, and after a failure the safe input."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._core.batches import on_host, on_rows
from ...estimation.health import Sensors
from ..order import Order
from ..outlook import Outlook
from ..rules import fail_safe
from .runtime import Runtime


def amended(runtime: Runtime, order: Order, sensors: Sensors, outlook: Outlook) -> Order:
    """Return the order as the state of the sensors asks."""
    if not (sensors.symptom.any() or sensors.jumped.any()):
        return order
    assert runtime.health is not None
    failed = sensors.failed.any(1)
    order = order._replace(hold=fail_safe.holds(runtime.task, runtime.health, order.hold, sensors))
    order = on_rows(fail_safe.overrules(sensors) & ~failed, partial(_probing, runtime), order, sensors, outlook)
    return on_rows(failed, partial(_safe, runtime), order, outlook)


def _safe(runtime: Runtime, order: Order, outlook: Outlook) -> Order:
    return order.holding(on_host(runtime.controller.safe_input(outlook)))


def _probing(runtime: Runtime, order: Order, sensors: Sensors, outlook: Outlook) -> Order:
    assert runtime.health is not None
    setpoints, resting = on_host(outlook.setpoints.at(0)), on_host(runtime.controller.resting_input(outlook))
    plants = zip(map(Sensors._make, zip(*sensors, strict=True)), setpoints, resting, strict=True)
    inputs = [fail_safe.probing_input(runtime.task, runtime.health, *each) for each in plants]
    return order.holding(np.array(inputs))
