"""The base of the library's modules: it stays in float64, and turns into plain data and back."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, get_args, get_type_hints

import torch
from torch import Tensor, nn

Own = TypeVar("Own", bound="Float64Module")


class Float64Module(nn.Module):
    """A module that follows ``.to(device)``, and ignores the ``.float()`` of a network that holds it.

    Its constructor declares what is saved: each argument that it keeps under the same name, and any public tensor.
    """

    # The arguments that ``pack`` leaves out.
    unsaved: ClassVar[tuple[str, ...]] = ()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Float64Module:
        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move, recurse)

    def _register(self, **buffers: Tensor) -> None:
        for name, buffer in buffers.items():
            # One memory layout, so that a loaded module repeats its results to the last digit.
            self.register_buffer(name, buffer.detach().clone(memory_format=torch.contiguous_format))

    def _make_trainable(self, name: str) -> None:
        """Turn a buffer into a parameter, which needs no gradient until the user asks for one."""
        setattr(self, name, nn.Parameter(getattr(self, name).detach(), requires_grad=False))

    def pack(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain data."""
        tensors = (*self.named_buffers(recurse=False), *self.named_parameters(recurse=False))
        arguments = inspect.signature(type(self).__init__).parameters
        kept = {name: getattr(self, name) for name in arguments if name not in self.unsaved and hasattr(self, name)}
        packed = {name: each.pack() if isinstance(each, Float64Module) else each for name, each in kept.items()}
        return packed | {name: tensor.detach() for name, tensor in tensors if not name.startswith("_")}

    @classmethod
    def unpack(cls: type[Own], packed: dict[str, Any], **unsaved: Any) -> Own:
        """Undo ``pack``."""
        parts = {name: kind.unpack(packed[name]) for name, kind in _parts(cls) if packed.get(name) is not None}
        return cls(**packed | parts | unsaved)


def _parts(owner: type) -> list[tuple[str, type[Float64Module]]]:
    """Return those of a constructor's arguments that are modules, or may be, each with its class."""
    hints = get_type_hints(inspect.getattr_static(owner, "__init__"))
    kinds = ((name, kind) for name, hint in hints.items() for kind in get_args(hint) or [hint])
    return [(name, kind) for name, kind in kinds if Float64Module in getattr(kind, "__mro__", ())]
