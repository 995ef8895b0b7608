"""A user's function inside the library's modules. A file keeps only its keyword, and ``load`` takes it again."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .module import Float64Module
from .tensors import CPU

Function: TypeAlias = Callable[..., Any]
# Values that a function gave when it was saved may differ by this share of the largest, as on another machine.
ROUNDING = 1e-6


class MisplacedTensorError(ValueError):
    """A user's function holds a tensor that does not follow its argument to another device."""


class _Shared:
    """Copies of a module share its function, which may be a method of something large."""

    def __init__(self, function: Function | None) -> None:
        self.function = function

    def __deepcopy__(self, memo: dict[int, Any]) -> _Shared:
        return self


class UserCode(Float64Module):
    """A torch module is copied in float64, and then moves with its owner. Any other function is kept as it is.

    Args:
        keyword: Under which the user gave it.
        function: None if a file has been loaded without it.
    """

    unsaved = ("function",)

    def __init__(self, keyword: str, function: Function | None = None) -> None:
        super().__init__()
        self.keyword, self.module = keyword, None
        if isinstance(function, nn.Module):
            with torch.inference_mode(False):
                self.module, function = (
                    copy.deepcopy(function).to(CPU, torch.float64).requires_grad_(False).eval(),
                    None,
                )
        self._shared = _Shared(function)

    @property
    def function(self) -> Function | None:
        return self._shared.function if self.module is None else self.module

    def train(self, mode: bool = True) -> UserCode:
        """Stay in eval mode, since dropout would make it random."""
        return super().train(False)

    def forward(self, *arguments: Any) -> Any:
        if (function := self.function) is None:
            raise ValueError(_lacking([self.keyword]))
        try:
            return function(*arguments)
        except RuntimeError as error:
            if "device" not in str(error):
                raise
            raise MisplacedTensorError(
                f"{self.keyword} is called on the CPU and on the chosen device, but holds a tensor that lies on only "
                f"one ({error}). Write w.to(x) for each such tensor w, where x is its argument, or make it a "
                "torch.nn.Module with w as a buffer"
            ) from error

    def tried(self, *arguments: Tensor, shape: tuple[int, ...], expected: str) -> Tensor:
        """Return its result in float64, or say how that is not of the ``expected`` kind."""
        given = " and ".join(str(tuple(each.shape)) for each in arguments)
        try:
            result = self(*(each.clone() for each in arguments))
        except MisplacedTensorError:
            raise
        except Exception as error:
            raise ValueError(
                f"{self.keyword} failed on float64 tensors of shape {given}: {error}. It must {expected}, in torch"
            ) from error
        if not isinstance(result, Tensor) or result.shape != shape:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
            raise ValueError(f"{self.keyword} returned {found} for shape {given}, but must {expected}, in torch")
        return result.double()

    def check_same(self, values: Tensor, saved: Tensor) -> None:
        """Refuse a function that does not give the ``saved`` values."""
        if values.shape != saved.shape or not (values - saved).abs().max() <= ROUNDING * saved.abs().max():
            raise ValueError(f"{self.keyword}= gives other values than the function that was saved; pass that one")

    def extra_repr(self) -> str:
        return getattr(self._shared.function, "__qualname__", "")


def code_of(*modules: Any) -> dict[str, Function | None]:
    """Return the functions inside some modules, by their keywords."""
    parts = (part for module in modules if isinstance(module, nn.Module) for part in module.modules())
    return {part.keyword: part.function for part in parts if isinstance(part, UserCode)}


def with_code(content: Any, code: Mapping[str, Function | None]) -> Any:
    """Return saved content with each function beside its keyword, at any depth."""
    if not isinstance(content, dict):
        return content
    if content.keys() == {"keyword"}:
        return content | {"function": code.get(content["keyword"])}
    return {key: item if key == "history" else with_code(item, code) for key, item in content.items()}


def check_code(content: Any, code: Mapping[str, Function | None], *, needed: Any, spare: Iterable[str] = ()) -> None:
    """Refuse a function that the content was not made with, unless it is ``spare``, or one that ``needed`` lacks."""
    known = {*_keywords(content), *spare}
    for keyword in (keyword for keyword, function in code.items() if function is not None and keyword not in known):
        raise ValueError(f"{keyword}= was given, but the file was made with no such function; leave it out")
    if missing := sorted(keyword for keyword in set(_keywords(needed)) if code.get(keyword) is None):
        raise ValueError(_lacking(missing))


def _keywords(content: Any) -> Iterator[str]:
    if isinstance(content, dict) and content.keys() == {"keyword"}:
        yield content["keyword"]
    elif isinstance(content, dict):
        for key, item in content.items():
            yield from () if key == "history" else _keywords(item)


def _lacking(keywords: list[str]) -> str:
    return (
        f"this needs your own {' and '.join(keywords)}, and a file never holds code. Pass "
        f"{', '.join(f'{keyword}=' for keyword in keywords)} to load, or save a distilled controller, which needs none"
    )
