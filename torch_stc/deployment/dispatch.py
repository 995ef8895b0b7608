"""Answer the readings of many plants, each from its own memory. It knows nothing of the network."""

from __future__ import annotations

import logging

from ..planning import Controller
from .journal import Journal, Thread
from .messages import Order, Reading, parse

MOST_PLANTS = 1000
# A reading may name any of a plant's last so many orders as the one in force.
ORDERS_KEPT = 64

log = logging.getLogger("torch_stc")


class Dispatcher:
    """Keeps one run per plant.

    Args:
        controller: For all of them.
        most_plants: Readings from further plants are logged and skipped.
        journal: Where to write what is heard, if anywhere.
    """

    def __init__(self, controller: Controller, most_plants: int = MOST_PLANTS, journal: Journal | None = None) -> None:
        self._controller, self._task = controller, controller.task
        self._most_plants, self._journal = most_plants, journal
        self._runs: dict[str, _Run] = {}

    def answer(self, plant: str, payload: bytes) -> bytes | None:
        """Return the order for a payload, or log why there is none."""
        try:
            return self._order(plant, parse(payload, len(self._task.setpoint))).payload()
        except ValueError as error:
            log.warning("skipped a reading of %.80r: %s", plant, error)
            return None

    def close(self) -> None:
        for run in self._runs.values():
            run.close()

    def _order(self, plant: str, reading: Reading) -> Order:
        if reading.setpoint is not None:
            self._task.check_setpoint(reading.setpoint)
        run = self._runs.get(plant)
        if run is None and len(self._runs) >= self._most_plants:
            raise ValueError(f"{self._most_plants} plants are served already; raise --max-plants")
        if run is not None and reading.step == run.last.step and (reading.step or reading == run.last):
            return run.orders[reading.step]
        if run is not None and 0 < reading.step < run.last.step:
            raise ValueError(f"step {reading.step} is stale, since step {run.last.step} has been answered")
        if run is None or reading.step == 0:
            if run is not None:
                run.close()
            run = _Run(self._controller, reading, self._journal.thread(plant) if self._journal else None)
        order = run.hear(reading)
        self._runs[plant] = run
        return order


class _Run:
    """One plant's memory, its last reading, and its recent orders by step."""

    def __init__(self, controller: Controller, first: Reading, thread: Thread | None) -> None:
        self._live, self._thread, self.last = controller.start(), thread, first
        self.orders: dict[int, Order] = {}

    def hear(self, reading: Reading) -> Order:
        # An order from before a restart of the service is unknown, and then the last one is the best guess.
        in_force = self.orders.get(self.last.step)
        if reading.order is not None:
            in_force = self.orders.get(reading.order, in_force)
        held, elapsed = in_force and in_force.input, reading.step - self.last.step
        input, hold = self._live(reading.readings, elapsed=elapsed, setpoint=reading.setpoint, held=held)
        order = Order(reading.step, input.tolist(), int(hold))

        # While orders keep getting lost, the one in force must not age out.
        spare = [step for step in self.orders if step != reading.order]
        if len(spare) >= ORDERS_KEPT:
            del self.orders[spare[0]]
        self.orders[reading.step], self.last = order, reading
        if self._thread is not None:
            self._thread.write(reading, held)
        return order

    def close(self) -> None:
        if self._thread is not None:
            self._thread.close()
