"""Which controller serves each plant: one for all, or in a folder ``<plant>.pt``, and ``default.pt`` for the others."""

from __future__ import annotations

import hashlib
import logging
from pathlib import Path
from typing import NamedTuple

from ...control import Controller
from ...control.run.hand_over import check_signals
from ...task import Task
from .fleet import ServedFleet

DEFAULT, SUFFIX = "default", ".pt"

log = logging.getLogger("torch_stc")


class Catalogue(NamedTuple):
    """Files with the same content share a fleet, so their plants are decided together."""

    fleets: dict[str, ServedFleet | None]  # by the files' names. None for one that cannot be served
    digests: dict[bytes, ServedFleet]

    @classmethod
    def of(cls, source: Controller | Path, state: Path | None = None) -> Catalogue:
        """Return the first one. It needs at least one controller."""
        if isinstance(source, Controller) or not source.is_dir():
            return cls(
                {DEFAULT: ServedFleet(source if isinstance(source, Controller) else Controller.load(source))}, {}
            )
        catalogue = cls({}, {}).reloaded(source, state)
        if not catalogue.digests:
            raise ValueError(
                f"{source} has no controller that can be served; save each as <plant>.pt, or as default.pt"
            )
        return catalogue

    def reloaded(self, source: Path, state: Path | None) -> Catalogue:
        """Return that of a file or a folder as it is now. Where a file is bad, the old controller stays."""
        new = Catalogue({}, {})
        for name, path in _files(source, state).items():
            old = self.fleets.get(name)
            try:
                digest = hashlib.sha256(path.read_bytes()).digest()
                fleet = new.digests.get(digest) or self.digests.get(digest) or ServedFleet.tried(Controller.load(path))
                if old is not None:
                    check_signals(old.task, fleet.task)
            except Exception as error:
                outcome = "kept the old controller" if old else "its plants get no orders"
                log.error("%s, since %s cannot be served: %s", outcome, path, error)
                new.fleets[name] = old
                continue
            new.fleets[name] = new.digests[digest] = fleet
            log.info("loaded %s", path)
        return new

    def fleet(self, plant: str) -> ServedFleet | None:
        """A plant whose own file is bad does not get the default, which was not meant for it."""
        return self.fleets.get(plant, self.fleets.get(DEFAULT))

    def tasks(self, plant: str | None) -> list[Task]:
        """Return that of a plant, if it has one, or with None all of them."""
        return [fleet.task for fleet in (self.fleets.values() if plant is None else [self.fleet(plant)]) if fleet]


def _files(source: Path, state: Path | None) -> dict[str, Path]:
    """Return them by name, the default first. Hidden files and those of ``--state`` are no controllers."""
    if not source.is_dir():
        return {DEFAULT: source}
    paths = [path for path in sorted(source.glob("*" + SUFFIX)) if not path.name.startswith(".")]
    if state is not None and state.parent.resolve() == source.resolve():
        paths = [path for path in paths if path.name != state.name and not path.name.startswith(f"{state.stem}.kept-")]
    return {path.stem: path for path in sorted(paths, key=lambda path: path.stem != DEFAULT)}


def own_file(folder: Path, plant: str) -> Path:
    """Return the file that serves only this plant."""
    if plant == DEFAULT or plant.startswith(".") or not plant or set(plant) & set("/\\\0"):
        raise ValueError(f"the plant {plant!r} cannot have a file of that name; pass --out")
    return folder / (plant + SUFFIX)
