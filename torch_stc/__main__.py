"""The command line: ``python -m torch_stc serve`` and ``adapt``."""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
import signal
import ssl
import sys
import threading
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from ._core import archive
from ._core.tensors import as_count, as_number
from .deployment.mqtt.broker import Broker, tune_process
from .deployment.mqtt.catalogue import DEFAULT, SUFFIX, Catalogue, own_file
from .deployment.mqtt.csv_log import beside
from .deployment.mqtt.dispatch import FORGET_AFTER, MOST_PLANTS, Dispatcher
from .deployment.mqtt.gateway import Gateway
from .deployment.mqtt.log_reader import read_plants
from .deployment.mqtt.service import Service
from .deployment.mqtt.state_file import remembered_devices
from .learner import Learner
from .learner.adaptation import MOST_STEPS, examine

USERNAME, PASSWORD = "TORCH_STC_USERNAME", "TORCH_STC_PASSWORD"
# Of a log's plants, adapt examines those that were heard last.
MOST_EXAMINED = 20

log = logging.getLogger("torch_stc")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m torch_stc")
    commands = parser.add_subparsers(dest="command", required=True)
    adapt = commands.add_parser(
        "adapt",
        allow_abbrev=False,
        help="correct a learner for a plant that has changed",
        description="Adapt a learner to the service's log, say what changed, and save it.",
    )
    adapt.add_argument("learner", type=Path, help="a saved learner, or the folder that is served")
    adapt.add_argument("--log", type=Path, required=True, metavar="CSV", help="as serve --log wrote it")
    adapt.add_argument(
        "--out", type=Path, metavar="FILE", help="it may be the learner's own; default: NAME.pt beside it, for --plant"
    )
    adapt.add_argument("--plant", metavar="NAME", help="use only this plant's rows; default: all plants")

    serve = commands.add_parser(
        "serve",
        allow_abbrev=False,
        help="answer plants' readings over MQTT",
        description='Answer {"step": 40, "reading": [...]} on TOPIC/<plant>/reading with '
        '{"step": 40, "input": [...], "hold": 12} on TOPIC/<plant>/order, until Ctrl-C or SIGTERM. '
        "SIGHUP loads the files again.",
    )
    serve.add_argument(
        "file", type=Path, help="a saved controller or learner, or a folder with <plant>.pt and default.pt"
    )
    serve.add_argument(
        "--broker", required=True, metavar="HOST:PORT", help="the port is 1883 by default, 8883 with TLS"
    )
    serve.add_argument("--topic", required=True, help="the prefix of every topic")
    serve.add_argument(
        "--dt",
        type=float,
        metavar="SECONDS",
        help="of a plant step, for devices and for schedules that go by the clock",
    )
    serve.add_argument(
        "--devices", type=Path, metavar="TOML", help="the topics of devices that speak their own messages"
    )
    serve.add_argument("--log", type=Path, metavar="CSV", help="append what is heard to this file")
    keeping = serve.add_mutually_exclusive_group()
    keeping.add_argument(
        "--state", type=Path, metavar="FILE", help="keep each plant's run here; default: beside the controllers"
    )
    keeping.add_argument(
        "--no-state", action="store_true", help="keep nothing, so that a restart begins every run anew"
    )
    serve.add_argument("--max-plants", type=int, default=MOST_PLANTS, metavar="N", help="default: %(default)s")
    serve.add_argument(
        "--forget-after",
        type=float,
        default=FORGET_AFTER,
        metavar="SECONDS",
        help="the silence after which a plant gives its place to a newcomer; default: a day",
    )
    serve.add_argument("--client-id", default="", metavar="ID", help="default: the broker chooses one")
    serve.add_argument("--username", default=os.environ.get(USERNAME), help=f"default: ${USERNAME}")
    serve.add_argument("--password-file", type=Path, metavar="FILE", help=f"default: the password is ${PASSWORD}")
    serve.add_argument("--tls", action="store_true", help="encrypt, and trust the system's certificates")
    serve.add_argument("--ca-file", type=Path, metavar="PEM", help="encrypt, and trust these certificates instead")
    serve.add_argument("--cert-file", type=Path, metavar="PEM", help="encrypt, and show this certificate with its key")
    return parser


def _broker(options: argparse.Namespace) -> Broker:
    try:
        address = urlsplit("//" + options.broker)
        if not address.hostname or address.path or address.username or address.port == 0:
            raise ValueError
    except ValueError:
        raise ValueError("--broker must be HOST:PORT, such as localhost:1883") from None
    password = os.environ.get(PASSWORD)
    if options.password_file is not None:
        password = options.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    if password is not None and options.username is None:
        raise ValueError(f"a password needs a user; pass --username, or set {USERNAME}")
    tls = _tls(options.ca_file, options.cert_file) if options.tls or options.ca_file or options.cert_file else None
    port = address.port or (8883 if tls else 1883)
    return Broker(address.hostname, port, options.username, password, tls, options.client_id)


def _tls(trusted: Path | None, own: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=trusted)
        if own is not None:
            context.load_cert_chain(own)
    except OSError as error:
        files = " or ".join(str(path) for path in (trusted, own) if path)
        raise ValueError(f"cannot read {files} as PEM: {error}") from error
    return context


def _serve(options: argparse.Namespace) -> None:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    broker, most_plants = _broker(options), as_count(options.max_plants, "--max-plants")
    forget_after = as_number(options.forget_after, "--forget-after")
    dt = None if options.dt is None else as_number(options.dt, "--dt", positive=True)
    if options.devices is not None and dt is None:
        raise ValueError("--devices needs --dt, the seconds in a plant step, since the service then keeps the clock")
    others = [path.resolve() for path in (options.file, options.log, options.devices) if path is not None]
    if options.state is not None and options.state.resolve() in others:
        raise ValueError("--state would replace the controller or the log; give it a file of its own")
    state = options.state or (None if options.no_state else _default_state(options, broker))
    remembered = {} if options.devices is None else remembered_devices(state)
    try:
        dispatcher = Dispatcher(options.file, most_plants, options.log, forget_after, dt, state)
        has_devices = options.devices is not None or dispatcher.of_devices
        gateway = Gateway(dispatcher, options.devices, dt or 1.0) if has_devices else None
    except (OSError, ValueError):
        if remembered:
            _leave_safe(remembered, broker, options.topic, stop)
        raise
    service = Service(dispatcher, broker, options.topic, dispatcher.keep_state, gateway)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: service.soon(lambda: service.reload(options.file)))
    tune_process()
    service.run(stop)
    log.info("stopped")


def _default_state(options: argparse.Namespace, broker: Broker) -> Path | None:
    """Return a file beside the controllers. Services that share those differ in their topic or their broker."""
    name = quote(f"{options.topic}@{broker.host}-{broker.port}.state", safe="@")
    path = options.file / name if options.file.is_dir() else options.file.with_name(f"{options.file.stem}.{name}")
    try:
        return archive.check_writable(path)
    except OSError as error:
        log.error("a restart will forget setpoints and faults, since no state can be kept: %s with --state", error)
        return None


def _leave_safe(remembered: dict[str, Any], broker: Broker, topic: str, stop: threading.Event) -> None:
    """Send the safe inputs to the devices of an earlier run, which a power cut may have left on."""
    idle = Dispatcher(Catalogue({}, {}))
    idle.of_devices = remembered
    with contextlib.suppress(ConnectionError):
        Service(idle, broker, topic, gateway=Gateway(idle, None, 1.0)).run(stop, only_to_part=True)


def _adapt(options: argparse.Namespace) -> None:
    source, out = _files_to_adapt(options)
    learner, own_log = Learner.load(source), beside(options.log, source.stem)
    if archive.check_writable(out).exists() and out.samefile(options.log):
        raise ValueError("--out would replace the log; choose another file")
    logs = read_plants(own_log if own_log.exists() else options.log, learner.task, MOST_STEPS, options.plant)
    if options.learner.is_dir() and options.plant is None:
        logs = {name: log for name, log in logs.items() if name not in {path.stem for path in source.parent.iterdir()}}
    if not logs:
        raise ValueError(
            f"{options.log} has no rows" + f" of the plant {options.plant!r}" * (options.plant is not None)
        )
    # One controller serves them all, so all must have changed.
    names, changed = list(logs)[-MOST_EXAMINED:], []
    for name in names if len(logs) > 1 else ():
        finding = examine(learner.model, learner.task, logs[name])
        changed.append(finding.model is not None)
        print(f"{name!r}: {finding.summary}")
    if all(changed):
        print(learner.adapt(sum((logs[name] for name in names[1:]), logs[names[0]])).adaptation)
    else:
        advice = " To adapt to one of them, pass --plant, and serve the folder." * any(changed)
        print(f"{sum(changed)} of these {len(changed)} plants have changed; kept the old controller.{advice}")
    # A copy that changes nothing would keep a later default.pt from the plant.
    if options.out is not None or (learner.adaptation is not None and learner.adaptation.taken):
        learner.save(out)
        print(f"wrote {out}")


def _files_to_adapt(options: argparse.Namespace) -> tuple[Path, Path]:
    """Return the learner to read, and the file to write."""
    source, out, plant = options.learner, options.out, options.plant
    if source.is_dir():
        has_its_own = plant is not None and own_file(source, plant).exists()
        source = own_file(source, plant) if has_its_own else source / (DEFAULT + SUFFIX)
    elif out is None and plant is None:
        raise ValueError("pass --out, or --plant to write that plant's own file beside the learner")
    if out is not None and not out.is_dir():
        return source, out
    folder = out or source.parent
    return source, folder / source.name if plant is None else own_file(folder, plant)


def main() -> None:
    options = _parser().parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    try:
        (_serve if options.command == "serve" else _adapt)(options)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
