"""What every controller does around its own decision: checks, limits, saving."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import archive
from .._core.tensors import Array, Device, Float64Module, as_device, as_vectors
from ..dynamics.first_order import FirstOrderMatcher
from ..task import Task, check_task
from .objective import Objective


class Controller(Float64Module):
    """A self-triggered controller: for a measured state, an input and how many steps to hold it.

    Planners and baselines make controllers. ``.to(device)`` moves one.

    Attributes:
        task: The task that it was made for.
    """

    kinds: ClassVar[dict[str, type[Controller]]] = {}
    kind: ClassVar[str | None] = None
    # The model behind its decisions, if it has one.
    matcher: FirstOrderMatcher | None

    def __init_subclass__(cls, *, kind: str | None = None) -> None:
        """Register ``kind``, the name under which saved files know the class. It can never change."""
        super().__init_subclass__()
        cls.kind = kind
        if kind is not None:
            cls.kinds[kind] = cls

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task = check_task(task)
        self.objective = Objective(task)
        self.matcher = None

    @property
    def device(self) -> torch.device:
        """Where the controller computes."""
        return self.objective.setpoint.device

    @torch.no_grad()
    def forward(self, state: Array) -> tuple[Tensor, Tensor]:
        """Decide for ``(..., n)``.

        Returns:
            The input ``(..., p)`` and the integer hold ``(...)``, both inside the task's limits.
        """
        task, box = self.task, self.objective.inputs
        n, p = len(task.state_bounds), len(task.input_bounds)
        state = as_vectors(state, "state", n, f"state_bounds describes {n} states", device=self.device)
        batch = state.shape[:-1]
        if not batch.numel():
            return state.new_zeros(*batch, p), state.new_zeros(batch, dtype=torch.int64)
        input, hold = self.decide(state.reshape(-1, n))
        # A state of 1e200 overflows. The answer is then a neutral input, and a new measurement soon.
        lost = input.isnan().any(1) | hold.isnan()
        input = box.clip(torch.where(lost[:, None], box.centre, input))
        hold = torch.where(lost, task.min_hold, hold).clamp(task.min_hold, task.max_hold)
        return input.reshape(*batch, p), hold.long().reshape(batch)

    def save(self, path: archive.FilePath) -> None:
        """Write the controller and its task to one file, atomically."""
        archive.write(path, "controller", {"task": self.task.pack(), "controller": self.pack_kind()})

    @staticmethod
    def load(path: archive.FilePath, *, device: Device = None) -> Controller:
        """Read a saved controller, or the controller of a saved learner, onto ``device``."""
        device = as_device(device)

        def build(content: dict[str, Any]) -> Controller:
            if content["controller"] is None:
                raise ValueError(f"{path} holds a learner that has no controller yet; use Learner.load")
            return Controller.unpack_kind(Task.unpack(content["task"]), content["controller"])

        return archive.read(path, ("controller", "learner"), build).to(device)

    def decide(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return inputs ``(S, p)`` and whole holds ``(S,)`` for ``(S, n)``, before any limits."""
        raise NotImplementedError

    def cost_to_go(self, state: Tensor) -> Tensor | None:
        """Return the cost to go ``(S,)`` from ``(S, n)``, if the controller knows it."""
        return None

    def pack_kind(self) -> dict[str, Any]:
        if self.kind is None:
            raise TypeError(f"a {type(self).__name__} cannot be saved; only this library's controllers can")
        return {"kind": self.kind, "fields": self.pack()}

    @staticmethod
    def unpack_kind(task: Task, packed: dict[str, Any]) -> Controller:
        return Controller.kinds[packed["kind"]].unpack(task, packed["fields"])

    @classmethod
    def unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        return cls(task, **fields)
