"""Many plants that report at once, to the service, through a Mosquitto on this machine."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np

from .hardware import Running

PLANTS, ROUNDS, HOST = 300, 8, "127.0.0.1"
MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"]))


def launch(stack, command, ready):
    """Start a process for as long as the ``stack`` lasts, and wait until its log has said a word."""
    process = stack.enter_context(subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    if not any(ready in line for line in process.stderr):
        raise RuntimeError(f"{command[0]} ended before it was ready")


def seconds(rig, controller, folder):
    """Return the median time from the first reading of a round to its last order. The first round does not count."""
    from paho.mqtt import client, enums

    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    settings = f"listener {port} {HOST}", "allow_anonymous true", "set_tcp_nodelay true", "log_type information"
    (folder / "broker.conf").write_text("\n".join([*settings, ""]))
    controller.save(folder / "served.pt")
    with ExitStack() as stack:
        launch(stack, [MOSQUITTO, "-c", folder / "broker.conf"], "running")
        serve = [sys.executable, "-m", "torch_stc", "serve", folder / "served.pt"]
        launch(stack, [*serve, "--broker", f"{HOST}:{port}", "--topic", "lab"], "serving")
        nodes, orders = client.Client(enums.CallbackAPIVersion.VERSION2), {}
        nodes.on_message = lambda _, __, message: orders.update({int(message.topic.split("/")[1]): message.payload})
        nodes.max_inflight_messages_set(0)
        nodes.connect(HOST, port)
        stack.callback(nodes.disconnect)
        nodes.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        nodes.subscribe("lab/+/order")
        return np.median(list(_rounds(rig, nodes, orders))[1:])


def _rounds(rig, nodes, orders):
    plants = [Running(rig._replace(start=[start] * 2), seed) for seed, start in enumerate(np.linspace(21, 60, PLANTS))]
    readings = [plant.reset() for plant in plants]
    for _ in range(ROUNDS):
        fields = [
            {"step": len(plant.outputs), "reading": each.tolist()} for plant, each in zip(plants, readings, strict=True)
        ]
        payloads, start = list(map(json.dumps, fields)), time.perf_counter()
        for index, payload in enumerate(payloads):
            nodes.publish(f"lab/{index}/reading", payload, qos=1)
        while len(orders) < PLANTS:
            nodes.loop(0.01)
            if time.perf_counter() - start > 60:
                raise TimeoutError(f"only {len(orders)} of {PLANTS} readings were answered")
        yield time.perf_counter() - start
        for index in range(PLANTS):
            order = json.loads(orders.pop(index))
            readings[index] = [plants[index].step(np.array(order["input"])) for _ in range(order["hold"])][-1]
