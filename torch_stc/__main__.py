"""The command line: ``python -m torch_stc serve`` and ``adapt``."""

from __future__ import annotations

import argparse
import logging
import os
import signal
import ssl
import sys
import threading
from pathlib import Path
from urllib.parse import urlsplit

from ._core import archive
from ._core.tensors import as_count, as_number
from .control import Controller
from .deployment.mqtt.csv_log import CsvLog
from .deployment.mqtt.dispatch import FORGET_AFTER, MOST_PLANTS, Dispatcher
from .deployment.mqtt.log_reader import read_plants
from .deployment.mqtt.service import Broker, Service
from .deployment.mqtt.tuning import tune_process
from .learner import Learner
from .learner.adaptation import MOST_STEPS, examine

USERNAME, PASSWORD = "TORCH_STC_USERNAME", "TORCH_STC_PASSWORD"
# Of a log's plants, adapt examines those that were heard last.
MOST_EXAMINED = 20


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m torch_stc")
    commands = parser.add_subparsers(dest="command", required=True)
    adapt = commands.add_parser(
        "adapt",
        allow_abbrev=False,
        help="correct a learner for a plant that has changed",
        description="Adapt a learner to the service's log, say what changed, and save it.",
    )
    adapt.add_argument("learner", type=Path, help="a saved learner")
    adapt.add_argument("--log", type=Path, required=True, metavar="CSV", help="as serve --log wrote it")
    adapt.add_argument("--out", type=Path, required=True, metavar="FILE", help="it may be the learner's own file")
    adapt.add_argument("--plant", metavar="NAME", help="use only this plant's rows; default: all plants")

    serve = commands.add_parser(
        "serve",
        allow_abbrev=False,
        help="answer plants' readings over MQTT",
        description='Answer {"step": 40, "reading": [...]} on TOPIC/<plant>/reading with '
        '{"step": 40, "input": [...], "hold": 12} on TOPIC/<plant>/order, until Ctrl-C or SIGTERM. '
        "SIGHUP loads the file again.",
    )
    serve.add_argument("file", type=Path, help="a saved controller or learner")
    serve.add_argument(
        "--broker", required=True, metavar="HOST:PORT", help="the port is 1883 by default, 8883 with TLS"
    )
    serve.add_argument("--topic", required=True, help="the prefix of every topic")
    serve.add_argument(
        "--dt", type=float, metavar="SECONDS", help="of a plant step, for schedules and forecasts that go by the clock"
    )
    serve.add_argument("--log", type=Path, metavar="CSV", help="append what is heard to this file")
    serve.add_argument("--state", type=Path, metavar="FILE", help="keep each plant's run here, and resume from it")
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
    broker, controller = _broker(options), Controller.load(options.file)
    most_plants = as_count(options.max_plants, "--max-plants")
    forget_after = as_number(options.forget_after, "--forget-after")
    dt = None if options.dt is None else as_number(options.dt, "--dt", positive=True)
    others = [path.resolve() for path in (options.file, options.log) if path is not None]
    if options.state is not None and options.state.resolve() in others:
        raise ValueError("--state would replace the controller or the log; give it a file of its own")
    csv_log = None if options.log is None else CsvLog(options.log, controller.task)
    dispatcher = Dispatcher(controller, most_plants, csv_log, forget_after, dt, options.state)
    service = Service(dispatcher, broker, options.topic, dispatcher.keep_state)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: service.soon(lambda: dispatcher.reload(options.file)))
    tune_process()
    service.run(stop)
    logging.getLogger("torch_stc").info("stopped")


def _adapt(options: argparse.Namespace) -> None:
    learner = Learner.load(options.learner)
    if archive.check_writable(options.out).exists() and options.out.samefile(options.log):
        raise ValueError("--out would replace the log; choose another file")
    logs = read_plants(options.log, learner.task, MOST_STEPS, options.plant)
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
        advice = " To adapt to one of them, pass --plant, and serve it under its own --topic." * any(changed)
        print(f"{sum(changed)} of these {len(changed)} plants have changed; kept the old controller.{advice}")
    learner.save(options.out)


def main() -> None:
    options = _parser().parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    try:
        (_serve if options.command == "serve" else _adapt)(options)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
