"""Run a learner's episodes on the plant, and keep what they measure."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch

from .._core.tensors import CPU, as_count
from ..identification.dataset import Dataset
from ..simulation.loop import Loop
from ..simulation.policies import Policy
from ..task import Task
from ..trajectory import Trajectory
from ..transitions import Transitions
from ..validation.excursions import failed
from .episodes import ESCAPED, summary, transmitted

MOST_OUTDATED = 10_000


class Experience:
    """What a learner has measured, and the source of its next episode's randomness.

    Attributes:
        dataset: The transitions of all episodes and logs.
        outdated: The newest of those from before the plant last changed. No model is fitted to them.
        history: An entry for each episode.
        endings: The last reading and input of each episode that tripped, ``(K, n + p)``.
        generator: On the CPU whatever the device, like the plant. A saved learner then resumes anywhere.
    """

    def __init__(self, task: Task, seed: int | None, device: torch.device) -> None:
        n, p, _ = task.sizes
        states, inputs, disturbances = (task.setpoint.new_zeros(0, size) for size in task.sizes)
        self.dataset = Dataset(Transitions(states, inputs, states, disturbances=disturbances).to(device))
        self.outdated = self.dataset.transitions
        self.history: list[dict[str, Any]] = []
        self.endings = task.setpoint.new_zeros(0, n + p)
        self.generator = torch.Generator(CPU)
        if seed is None:
            self.generator.seed()
        else:
            self.generator.manual_seed(as_count(seed, "seed", least=0) % 2**64)

    def begin_anew(self, steps: Transitions) -> None:
        """Let the steps of a changed plant take the place of the dataset."""
        self.outdated = (self.outdated + self.dataset.transitions).take(slice(-MOST_OUTDATED, None))
        self.dataset = self.dataset.until(0).extended(steps)

    def run_episode(
        self, loop_for: Callable[[int], Loop], policy: Policy, task: Task, steps: int, *, buffered: bool, sparse: bool
    ) -> Trajectory:
        """Run one episode, in the loop for a new seed. What it has measured is kept, also after an exception."""
        loop = loop_for(_seed(self.generator))
        try:
            loop.run(policy, steps)
        except BaseException as error:
            loop.stopped[0] = f"it was interrupted by {type(error).__name__}"
            raise
        else:
            self._remember_ending(loop.trajectory())
        finally:
            if loop.record is not None:
                run = loop.trajectory()
                self.dataset = self.dataset.extended(transmitted(run, task, buffered=buffered, sparse=sparse))
                self.history.append(
                    {"episode": len(self.history) + 1, **summary(run), "transitions": len(self.dataset.transitions)}
                )
        return run

    def next_seed(self) -> int:
        """Return that of the next episode, and leave it for that."""
        return _seed(torch.Generator(CPU).set_state(self.generator.get_state()))

    def has_failed_twice(self) -> bool:
        """Return whether two episodes in a row have failed. The first does not count, since it knew nothing."""
        return any(failed(one) and failed(next) for one, next in pairwise(self.history[1:]))

    def _remember_ending(self, run: Trajectory) -> None:
        """Note the last message of a run that tripped. A fall out of the bounds has no single cause."""
        if run.failed and run.stopped != ESCAPED and run.messages and (step := run.message_steps[-1]) < len(run.inputs):
            self.endings = torch.cat([self.endings, torch.cat([run.states[step], run.inputs[step]])[None]])

    def pack(self) -> dict[str, Any]:
        own = {"endings": self.endings, "history": self.history, "random_state": self.generator.get_state()}
        return {"transitions": self.dataset.steps.pack(), "outdated": self.outdated.pack()} | own

    def restore(self, content: dict[str, Any], device: torch.device) -> None:
        self.dataset = Dataset(Transitions.unpack(content["transitions"]).to(device))
        self.outdated = Transitions.unpack(content["outdated"]).to(device)
        self.history = [dict(entry) for entry in content["history"]]
        self.endings = content["endings"]
        self.generator.set_state(content["random_state"])


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**31, (), generator=generator, device=CPU))
