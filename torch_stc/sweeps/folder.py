"""The finished points of a sweep on disk: one saved learner each."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

from torch import Tensor

from .._compat import current
from .._core import archive
from ..exceptions import RunWarning, warn
from ..plants.examples import Example
from .job import Job
from .points import Point
from .signature import is_same_plant, signature

# Settings that files of earlier format versions leave out, with the values that they stand for there.
ADDED_SINCE_VERSION_1: dict[str, dict[str, Any]] = {
    "task": {"loss": 0.0, "delay": 0, "wake": False, "segments": 1}
    | dict.fromkeys(["state_limits", "input_levels", "safe_input", "disturbance_bounds", "move_cost"])
    | dict.fromkeys(["band", "input_price", "message_budget"]),
    "options": {"observer": False},
}


class Folder:
    """Only the calling process touches the folder, so workers need no shared file system."""

    def __init__(self, path: archive.FilePath, job: Job) -> None:
        self.path, self.job = Path(path), job
        self.path.mkdir(parents=True, exist_ok=True)
        archive.check_writable(self._file(Point(0.0, 0)))
        self._signature = signature(job)

    def read(self, point: Point) -> dict[str, Any] | None:
        """Return a finished point, if it is there. Refuse one that another sweep made."""
        file = self._file(point)
        if not file.exists():
            return None
        try:
            content = archive.read(file, ("learner",), current)
        except archive.DamagedFileError as error:
            warn(RunWarning(f"{error}; that point runs again"))
            return None
        found = content.get("sweep", {}).get("settings", {})
        found |= {name: added | found[name] for name, added in ADDED_SINCE_VERSION_1.items() if name in found}
        for name, value in self._settings(point).items():
            if found.get(name) != value:
                raise ValueError(f"{file} comes from a sweep that differs in its {name}; use a new folder")
        self._check_plant(file, content["sweep"].get("signature"))
        if any(function is not None for function in self.job.learner(point).code().values()):
            try:
                self.job.restored(point, content)
            except ValueError as error:
                raise ValueError(
                    f"{file} comes from a sweep with another function ({error}); use a new folder"
                ) from error
        return content

    def write(self, point: Point, content: dict[str, Any]) -> None:
        entry = content["sweep"] | {"settings": self._settings(point), "signature": self._signature}
        archive.write(self._file(point), "learner", content | {"sweep": entry})

    def _check_plant(self, file: Path, saved: dict[str, Any] | None) -> None:
        if saved is not None and not is_same_plant(saved, self._signature):
            raise ValueError(f"{file} comes from a sweep that differs in its plant; use a new folder")
        if saved is None and not isinstance(self.job.plant, Example):
            raise ValueError(
                f"{file} is from an older release, and does not say how its plant behaved; use a new folder. "
                "Learner.load still opens it"
            )

    def _file(self, point: Point) -> Path:
        # A label is the user's text, and no part of a path.
        variant = "_" + hashlib.sha256(repr(sorted(point.labels)).encode()).hexdigest()[:12] if point.labels else ""
        return self.path / f"price_{point.message_cost!r}_seed_{point.seed}{variant}.pt"

    def _settings(self, point: Point) -> dict[str, Any]:
        learner = self.job.learner(point)
        blank = learner.pack() | {"task": learner.task.problem()}
        settings = {name: _plain(blank[name]) for name in ("task", "planner", "options")}
        plant = self.job.plant
        name = plant.description if isinstance(plant, Example) else type(plant).__name__
        return settings | {"plant": name} | self.job.learning(point)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, Tensor) else value
