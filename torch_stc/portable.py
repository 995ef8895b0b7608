"""A module that moves whole through its ``state_dict``."""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import Tensor, nn

from ._compat import current, rename_tensors
from ._core.archive import VERSION, dumps, loads
from ._core.module import Float64Module
from ._core.user_code import code_of, with_code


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
        return torch.frombuffer(bytearray(dumps(self.contents() | {"version": VERSION})), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Do nothing: loading has begun with it."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        key = prefix + "_extra_state"
        if key in state_dict and len(state_dict[key]):
            contents = loads(state_dict[key].cpu().numpy().tobytes())
            source = self.from_contents(with_code(current(contents), code_of(self)))
            if type(source) is not type(self):
                raise ValueError(f"this state_dict is of a {type(source).__name__}, not a {type(self).__name__}")
            _become(self, source.to(next(self.buffers()).device))
            if contents.get("version") != VERSION:
                rename_tensors(state_dict, prefix, self.state_dict(prefix=prefix))
        elif key not in state_dict and any(name.startswith(prefix) for name in state_dict):
            raise ValueError("this state_dict lacks the settings that belong to its tensors; use save and load")
        super()._load_from_state_dict(state_dict, prefix, *rest)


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
