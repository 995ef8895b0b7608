"""Each plant's status: that of its run, unless its device has a fault."""

from __future__ import annotations

import json
import logging
from typing import Any, NamedTuple

from ...control.order import CAUSES_OF_A_FAULT, OK, SENSOR_FAULT, STATUS_NAMES
from .messages import Order

ACTUATOR_FAULT, SERVICE_FAULT = "actuator_fault", "service_fault"

log = logging.getLogger("torch_stc")


class Fault(NamedTuple):
    """Of a plain device."""

    status: str
    note: str


class Statuses:
    """In ``news`` is the payload of each plant whose status has changed. The service takes them out."""

    def __init__(self) -> None:
        self.news: dict[str, bytes] = {}
        self._of_runs: dict[str, dict[str, Any]] = {}
        self._faults: dict[str, Fault] = {}

    def of_run(self, plant: str) -> dict[str, Any]:
        return self._of_runs.get(plant, {})

    def note_order(self, plant: str, order: Order, refused: tuple[list[float], list[float]] | None) -> bool:
        """Take the status of an order, with any setpoint that was refused for another. Return whether it is new."""
        status, before = dict[str, Any](status=order.status), self.of_run(plant)
        if refused is not None:
            note = (
                f"the setpoint {refused[0]} lies outside the bounds or the limits, so the nearest allowed one is used"
            )
            status |= {"setpoint": refused[1], "note": note}
        if status == before:
            return False
        self._of_runs[plant] = status
        if plant in self._faults:
            return True
        if before or status != {"status": STATUS_NAMES[OK]}:
            remark = f"; {status['note']}" if refused else ""
            remark += f"; {CAUSES_OF_A_FAULT}" * (order.status == STATUS_NAMES[SENSOR_FAULT])
            log.warning("the status of %.80r is %s at step %d%s", plant, order.status, order.step, remark)
        self._publish(plant, order.step)
        return True

    def note_fault(self, plant: str, fault: Fault | None, step: int) -> bool:
        """Take the fault of a plant's device, or its end. Return whether that is new."""
        if fault == self._faults.get(plant):
            return False
        if fault is None:
            log.warning("the %s of %.80r is over at step %d", self._faults.pop(plant).status, plant, step)
        else:
            self._faults[plant] = fault
            log.warning("the status of %.80r is %s at step %d; %s", plant, fault.status, step, fault.note)
        self._publish(plant, step)
        return True

    def restore(self, plant: str, status: dict[str, Any], step: int) -> None:
        if status:
            self._of_runs[plant] = status
            self._publish(plant, step)

    def forget(self, plant: str) -> None:
        """End the status of a run."""
        self._of_runs.pop(plant, None)
        if plant not in self._faults:
            self._publish(plant, 0)

    def release(self, plant: str, fault: Fault, step: int) -> None:
        """Leave a device's last fault with the broker, until some node takes its name."""
        self.note_fault(plant, fault, step)
        del self._faults[plant]
        self._of_runs.pop(plant, None)

    def _publish(self, plant: str, step: int) -> None:
        status = self._faults[plant]._asdict() if plant in self._faults else self.of_run(plant)
        # An empty payload clears the one that the broker has retained.
        self.news[plant] = json.dumps(status | {"step": step}).encode() if status else b""
