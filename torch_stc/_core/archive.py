"""The envelope of every saved file: versioned, written atomically, and read without pickle."""

from __future__ import annotations

import io
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import torch

FORMAT = "torch_stc"
VERSION = 1

FilePath: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")


class DamagedFileError(ValueError):
    """The bytes are not an intact archive."""


def write(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    """Replace ``path`` in one step, so that a crash leaves the old file or the new one."""
    path = check_writable(path)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            torch.save({"format": FORMAT, "version": VERSION, "kind": kind, **_on_cpu(content)}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: FilePath) -> Path:
    """Return the resolved path, or say now why a file could not be saved there."""
    path = Path(path).resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"the folder {path.parent} is not writable; choose another")
    return path


def read(path: FilePath, kinds: tuple[str, ...], build: Callable[[dict[str, Any]], T]) -> T:
    """Check the file at ``path``, and return what ``build`` makes of its content."""
    data = Path(path).read_bytes()
    try:
        # torch.load does not verify the checksums that it wrote.
        if member := zipfile.ZipFile(io.BytesIO(data)).testzip():
            raise zipfile.BadZipFile(member)
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:
        raise DamagedFileError(f"{path} is truncated, damaged, or not a torch_stc file") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a torch_stc file")
    if not isinstance(content.get("version"), int) or content["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {content.get('version')}, newer than the {VERSION} that this release "
            "reads; upgrade torch_stc"
        )
    if content.get("kind") not in kinds:
        raise ValueError(f"{path} holds a {content.get('kind')}, but a {kinds[0]} was expected")
    try:
        return build(content)
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: a part is missing or malformed ({error})") from error


def _on_cpu(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    return value.detach().cpu() if isinstance(value, torch.Tensor) else value
