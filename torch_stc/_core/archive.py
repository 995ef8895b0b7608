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
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from .migration import upgraded, with_one_table
from .tensors import CPU, Float64Module

FORMAT = "torch_stc"
VERSION = 6
# Earlier versions have other keys, and keep the steps without a reading apart from the others.
RENAMED_IN, ONE_TABLE_IN = 4, 6

FilePath: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")


class DamagedFileError(ValueError):
    """The bytes are not an intact archive."""


def write(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    """Save ``content``, which must be tensors and plain data."""
    replace(path, _dump({"format": FORMAT, "version": VERSION, "kind": kind, **content}))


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
        content = content if content["version"] >= RENAMED_IN else upgraded(content)
        return build(content if content["version"] >= ONE_TABLE_IN else with_one_table(content))
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: a part is missing or malformed ({error})") from error


def same(first: Any, second: Any) -> bool:
    """Return whether two pieces of plain data are equal."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        return type(first) is type(second) and torch.equal(first.cpu(), second.cpu())
    return bool(first == second)


def _dump(content: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    torch.save(_plain(content), file)
    return file.getvalue()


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


class Portable(Float64Module):
    """A module whose ``state_dict`` holds all of it, so that loading one gives the source's behaviour.

    Buffers alone would not: settings and data live outside them, and their shapes vary.
    """

    def contents(self) -> dict[str, Any]:
        """Return the whole module as plain data."""
        raise NotImplementedError

    @classmethod
    def from_contents(cls, contents: dict[str, Any]) -> Portable:
        raise NotImplementedError

    def get_extra_state(self) -> Tensor:
        # A tensor, because users map over a state_dict's values.
        return torch.frombuffer(bytearray(_dump(self.contents() | {"version": VERSION})), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Do nothing: loading has begun with it."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        key = prefix + "_extra_state"
        if key in state_dict and len(state_dict[key]):
            data = io.BytesIO(state_dict[key].cpu().numpy().tobytes())
            contents = torch.load(data, map_location=CPU, weights_only=True)
            # A state_dict has named its version since version 4.
            outdated = "version" not in contents
            source = self.from_contents(upgraded(contents) if outdated else contents)
            if type(source) is not type(self):
                raise ValueError(f"this state_dict is of a {type(source).__name__}, not a {type(self).__name__}")
            _become(self, source.to(next(self.buffers()).device))
            if outdated:
                _rename_tensors(state_dict, prefix, self.state_dict(prefix=prefix))
        elif key not in state_dict and any(name.startswith(prefix) for name in state_dict):
            raise ValueError("this state_dict lacks the settings that belong to its tensors; use save and load")
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _rename_tensors(old: dict[str, Any], prefix: str, current: dict[str, Any]) -> None:
    """Replace, in place, the entries of an older release's ``state_dict`` that have other names today."""
    for name in [name for name in old if name.startswith(prefix) and name not in current]:
        del old[name]
    for name, tensor in current.items():
        old.setdefault(name, tensor)


def _become(module: nn.Module, source: nn.Module) -> None:
    """Give ``module`` the settings and the shapes of ``source``. Its hooks stay, and so do parameters that fit."""
    # Private dictionaries are torch's and GPyTorch's registries of hooks and parts.
    settings = {
        name: value
        for name, value in vars(source).items()
        if name not in vars(nn.Module()) and not (name.startswith("_") and isinstance(value, dict))
    }
    for name, value in (settings | dict(source.named_buffers(recurse=False))).items():
        setattr(module, name, value)
    for name, parameter in source.named_parameters(recurse=False):
        if getattr(module, name).shape != parameter.shape:
            setattr(module, name, parameter)
    # The registry also lists the parts that are None.
    for name, part in source._modules.items():  # noqa: SLF001
        own = getattr(module, name, None)
        resized = isinstance(own, nn.ModuleList) and isinstance(part, nn.ModuleList) and len(own) != len(part)
        if part is None or type(own) is not type(part) or resized:
            setattr(module, name, part)
        else:
            _become(cast(nn.Module, own), cast(nn.Module, part))
