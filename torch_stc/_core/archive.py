"""The envelope of every saved file: versioned, written atomically, and read without pickle."""

from __future__ import annotations

import io
import itertools
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

FORMAT = "torch_stc"
VERSION = 14
# Before this one, a file can get past ``weights_only`` and run code (CVE-2025-32434, CVE-2026-24747).
OLDEST_TORCH = "2.10"
if torch.__version__ < OLDEST_TORCH:
    raise ImportError(
        f"torch_stc needs torch {OLDEST_TORCH} or newer, since under {torch.__version__} a saved file could run code; "
        "upgrade torch"
    )

FilePath: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")


class DamagedFileError(ValueError):
    """The bytes are not an intact archive."""


def write(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    """Save ``content``, which must be tensors and plain data."""
    replace(path, dumps(enveloped(kind, content)))


def enveloped(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    """Return ``content`` with its format, version and kind, in the few types that load without pickle."""
    return _plain({"format": FORMAT, "version": VERSION, "kind": kind, **content})


def replace(path: FilePath, data: bytes) -> None:
    """Replace ``path`` in one step, so that a crash leaves the old file or the new one. Its permissions stay."""
    path = check_writable(path)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            if path.exists():
                shutil.copymode(path, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def keep_aside(path: FilePath) -> Path:
    """Copy a file to a free name beside it, and return that."""
    path = Path(path)
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
    return Path(shutil.copy2(path, next(name for name in names if not name.exists())))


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
        content = loads(data)
    except Exception as error:
        raise DamagedFileError(f"{path} is truncated, damaged, or not a torch_stc file") from error
    return opened(content, path, kinds, build)


def opened(content: Any, path: FilePath, kinds: tuple[str, ...], build: Callable[[dict[str, Any]], T]) -> T:
    """Check the envelope of content that came from ``path``, and return what ``build`` makes of it."""
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a torch_stc file, or the content of one")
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


def same(first: Any, second: Any) -> bool:
    """Return whether two pieces of plain data are equal."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        return type(first) is type(second) and torch.equal(first.cpu(), second.cpu())
    return bool(first == second)


def dumps(content: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    torch.save(_plain(content), file)
    return file.getvalue()


def loads(data: bytes) -> Any:
    """Undo ``dumps``, whatever torch's process-wide settings for files are."""
    # torch.load does not verify the checksums that it wrote. It may have been told to write none.
    members = zipfile.ZipFile(io.BytesIO(data))
    if any(member.CRC for member in members.infolist()) and (damaged := members.testzip()):
        raise zipfile.BadZipFile(damaged)
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True, mmap=False)


def _plain(value: Any) -> Any:
    """Return ``value`` in the few types that load without pickle."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(
        f"a {type(value).__name__} cannot be saved, so no file was changed; keep only numbers, text, lists, "
        "dicts and arrays in history"
    )
