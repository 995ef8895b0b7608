"""An example node: it drives a simulated plant on the orders of ``python -m torch_stc serve``."""

import argparse
import json
import math
import queue
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from paho.mqtt import client, enums

import torch_stc as stc

from .support.hardware import RIGS, Running
from .support.textbook import EXAMPLES


class Node:
    """One plant's end of the link. Call ``watch`` at every step, or call the node itself to send a reading now.

    Args:
        host: The broker's.
        port: The broker's.
        topic: The service's prefix, then this plant's name.
        safe_input: What to apply before the first order, and after ``patience`` tries in a row without one.
        timeout: The seconds to wait for an order.
        patience: See ``safe_input``.

    Attributes:
        latencies: The seconds from each reading to its order.
        messages: How many readings it has sent.
    """

    def __init__(self, host, port, topic, safe_input, *, timeout=5.0, patience=5):
        self.topic, self.safe_input, self.timeout, self.patience = topic, safe_input, timeout, patience
        self.step, self.order, self.misses, self.latencies = 0, None, 0, []
        self.messages, self._inputs, self._left = 0, [safe_input], 0
        self._inbox = queue.SimpleQueue()
        self._client = client.Client(enums.CallbackAPIVersion.VERSION2)
        self._client.on_connect = lambda *_: self._client.subscribe(f"{topic}/order", qos=1)
        self._client.on_subscribe = lambda *_: self._inbox.put({"step": None})
        self._client.on_message = lambda _, __, message: self._inbox.put(json.loads(message.payload))
        self._client.connect(host, port)
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.loop_start()
        self._wait_for(None)

    def watch(self, reading):
        """Return this step's input. Send only if the hold is over, or the reading has left the window."""
        if not self._left or self._wakes(reading.tolist()):
            self.step -= self._left
            self._inputs, self._left = self(reading)
            self._inputs = np.atleast_2d(self._inputs).tolist()
        self._left -= 1
        return self._inputs.pop(0) if len(self._inputs) > 1 else self._inputs[0]

    def _wakes(self, values):
        if self.order is None or (age := self.step - self._left - self.order["step"]) < self.order.get("min_hold", 1):
            return False
        piece = self._pieces(age - 1)[0]
        windows = zip(values, piece.get("low", ()), piece.get("high", ()), strict=False)
        return any(
            (low is not None and value < low) or (high is not None and value > high) for value, low, high in windows
        )

    def _pieces(self, age):
        """Return the piece of each step, from so many after the order on. The last one lasts."""
        pieces = [piece for piece in self.order.get("pieces", [self.order]) for _ in range(piece.get("steps", 1))]
        return pieces[min(age, len(pieces) - 1) :]

    def _inputs_from(self, age):
        return [piece["input"] for piece in self._pieces(age)] if "pieces" in self.order else self.order["input"]

    def __call__(self, reading):
        """Send a reading, and return (input, hold). With pieces, the input has a row for each step."""
        self.messages += 1
        fields = {"step": self.step, "reading": [value if math.isfinite(value) else None for value in reading.tolist()]}
        if self.order is not None:
            fields["order"] = self.order["step"]
        sent = time.perf_counter()
        self._client.publish(f"{self.topic}/reading", json.dumps(fields), qos=1)
        if order := self._wait_for(self.step):
            self.latencies.append(time.perf_counter() - sent)
            self.order, self.misses = order, 0
            self.step += order["hold"]
            return self._inputs_from(0), order["hold"]

        # No order came: go on with the last, and ask again a step later.
        self.misses += 1
        if self.order is not None and self.misses < self.patience:
            self.step += 1
            return self._inputs_from(self.step - 1 - self.order["step"]), 1
        # The service cannot know of the safe input, so the next reading starts a new run.
        self.step, self.order = 0, None
        return self.safe_input, 1

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def _wait_for(self, step):
        """Return the order that answers a step, or None in time. Late answers to other steps are dropped."""
        deadline = time.monotonic() + self.timeout
        try:
            while (order := self._inbox.get(timeout=max(deadline - time.monotonic(), 0)))["step"] != step:
                pass
        except queue.Empty:
            return None
        return order


def drive(options, number):
    """Run one plant, and return the run and its node."""
    name, (host, _, port) = options.plant, options.broker.rpartition(":")
    plant, task = (
        (Running(RIGS[name]), RIGS[name].task()) if name in RIGS else (EXAMPLES[name].plant(), EXAMPLES[name].task)
    )
    node = Node(host, int(port), f"{options.topic}/node-{number}", task.idle_input.tolist())
    try:
        return stc.simulate(plant, node.watch, steps=options.steps, seed=number), node
    finally:
        node.close()


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--broker", required=True, metavar="HOST:PORT")
    arguments.add_argument("--topic", required=True)
    arguments.add_argument("--plant", choices=[*EXAMPLES, *RIGS], default="Pendulum")
    arguments.add_argument("--nodes", type=int, default=1, help="plants that run at once, as fast as they can")
    arguments.add_argument("--steps", type=int, default=100)
    options, start = arguments.parse_args(), time.perf_counter()
    with ThreadPoolExecutor(options.nodes) as pool:
        runs, nodes = zip(*pool.map(lambda number: drive(options, number), range(options.nodes)), strict=True)
    seconds, answered = time.perf_counter() - start, 1e3 * np.concatenate([node.latencies for node in nodes])
    print(f"{len(answered)} of {sum(node.messages for node in nodes)} readings were answered, in {seconds:.1f} s")
    print(f"the first plant ended at {runs[0].states[-1].numpy().round(4)}")
    if len(answered):
        print("latency: median {:.1f} ms, 99th percentile {:.1f} ms".format(*np.percentile(answered, [50, 99])))


if __name__ == "__main__":
    main()
