"""Find a reference trajectory where linear feedback cannot reach rest from the start, as in a swing-up.

Fitted values are too coarse there beyond two or three states. So a few random searches each propose one, iterative
LQR refines them beside the last plan's reference, and noisy runs on the model choose among them.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.tensors import CPU
from ...control.policies.receding.reference import Reference, deviation
from ..lq_design import LQDesign
from .ilqr import Candidates, refine, track
from .problem import TrajectoryProblem

# A trajectory lasts this many of the plant's time constants of falling, within these numbers of steps.
FALLS, SHORTEST, LONGEST = 16, 20, 150
# If none arrives in that time, as when the input is weak, the search is repeated with so many times the steps.
LONGER = 1.5
# A mode counts if it has this rate per step, and this share of the fastest one's.
LEAST_RATE, SLOWEST_SHARE = 0.01, 0.25
SEARCHES, SAMPLES, ELITE, GENERATIONS, KNOTS = 6, 96, 10, 8, 14
TRIALS = 24
# A trajectory ends where it stays within this many half-ranges of rest.
ARRIVED = 0.1


def find_reference(design: LQDesign, start: Tensor, previous: Reference | None) -> Reference | None:
    """Return the best trajectory from the state ``start``, or None if the plant needs none or none arrives."""
    spans_a_turn = design.objective.spans_a_turn()
    falls = _exponents(design, design.equilibrium.state).real
    if design.observer is not None or (falls.max() < LEAST_RATE and not spans_a_turn):
        return None
    if not np.isfinite(design.resting.rate):
        return None  # Nothing would catch the plant at the end.
    # A plant swings about as fast as it falls, and the data show the start long before they show the top.
    swinging = _exponents(design, start).imag
    rates = swinging if spans_a_turn and swinging.max() > LEAST_RATE else falls.clip(0)
    slowest = rates[rates >= SLOWEST_SHARE * rates.max()].min()
    steps = int(np.clip(FALLS / max(slowest, LEAST_RATE), SHORTEST, LONGEST))
    longer = min(int(LONGER * steps), LONGEST)
    if TrajectoryProblem(design, start, steps).feedback_arrives():
        return None
    reference = previous if previous is not None and _arrives(previous) and previous.arrival >= steps else None
    if reference is None:
        reference = _optimised(TrajectoryProblem(design, start, steps), previous)
        if _arrives(reference):
            return reference
    slower = _optimised(TrajectoryProblem(design, start, longer), reference)
    # Around a full turn, even a trajectory that falls short leads to new data.
    return slower if spans_a_turn or _arrives(slower) else None


def _arrives(reference: Reference) -> bool:
    return reference.arrival < len(reference.errors) - 1


def _optimised(problem: TrajectoryProblem, previous: Reference | None) -> Reference:
    steps = problem.steps
    # Fixed, so that a plan depends on nothing but the model, the task and the last reference.
    generator = torch.Generator(CPU).manual_seed(0)
    inputs = _search(problem, generator)
    moments = problem.hand_over_cost(inputs)[1] + 1
    errors = problem.run(lambda step, _: inputs[:, step], moments)[0]
    candidates = [_handed_over(problem, Candidates(errors, inputs, moments), steps)]
    # A few steps of the hand-over are refined too, so that the trajectory need not end in a hurry.
    lengths = [(moments + steps // 10).clamp_max(steps)]
    if previous is not None:
        last = Candidates(previous.errors[None], previous.inputs[None], moments.new_tensor([len(previous.inputs)]))
        candidates.append(_handed_over(problem, last, steps, previous.gains[None]))
        lengths.append(moments.new_tensor([min(previous.arrival + steps // 10, steps)]))
    inputs = torch.cat([each.inputs for each in candidates])
    found = Candidates(*problem.run(lambda step, _: inputs[:, step], torch.cat(lengths))[:2], torch.cat(lengths))

    found = _handed_over(problem, refine(problem, found), steps)
    gains, forms = track(problem, found)
    best = int(_tried(problem, found, gains, generator).argmin())
    far = ((found.errors[best] - problem.rest).norm(dim=1) > ARRIVED).nonzero()
    arrival = min(int(far[-1]) + 1, steps - 1) if len(far) else 0
    return Reference(found.errors[best, :-1], found.inputs[best], gains[best], forms[best], arrival)


def _exponents(design: LQDesign, state: Tensor) -> np.ndarray:
    """Return the complex logarithms of the model's poles at a state."""
    flow = design.matcher.linearise(state, design.equilibrium.input)[2][:, : len(state)]
    return np.log(np.linalg.eigvals(flow.cpu().numpy()) + 1e-9 + 0j)


def _normal(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=CPU).to(like.device)


def _search(problem: TrajectoryProblem, generator: torch.Generator) -> Tensor:
    """Return the inputs ``(K, T, p)`` that K cross-entropy searches find. Each may stop where feedback can catch it."""
    mean = problem.start.new_zeros(SEARCHES, 1, KNOTS, len(problem.rest_input))
    spread = torch.ones_like(mean)
    knot = torch.arange(problem.steps, device=mean.device) * KNOTS // int(0.75 * problem.steps)
    for _ in range(GENERATIONS):
        knots = problem.clip(mean + spread * _normal(generator, mean, SEARCHES, SAMPLES, *mean.shape[2:]))
        inputs = knots[:, :, knot[knot < KNOTS]]
        scores = problem.hand_over_cost(inputs.flatten(0, 1))[0].view(SEARCHES, SAMPLES)
        elite = knots.take_along_dim(scores.argsort(dim=1, stable=True)[:, :ELITE, None, None], 1)
        mean, spread = elite.mean(1, keepdim=True), 0.7 * elite.std(1, keepdim=True) + 0.3 * spread
    return elite[:, 0, knot[knot < KNOTS]]


def _handed_over(
    problem: TrajectoryProblem, candidates: Candidates, steps: int, gains: Tensor | None = None
) -> Candidates:
    """Return trajectories of so many steps, which follow the candidates, and then the final regulator."""

    def policy(step: int, error: Tensor) -> Tensor:
        if step >= candidates.lengths.max():
            return problem.feedback(error)
        input = candidates.inputs[:, step]
        if gains is not None:
            off = deviation(problem.objective, error, candidates.errors[:, step])
            input = problem.clip(input + (gains[:, step] @ off[..., None])[..., 0])
        return torch.where(step < candidates.lengths[:, None], input, problem.feedback(error))

    lengths = torch.full_like(candidates.lengths, steps)
    return Candidates(*problem.run(policy, lengths)[:2], lengths)


def _tried(problem: TrajectoryProblem, found: Candidates, gains: Tensor, generator: torch.Generator) -> Tensor:
    """Return each candidate's mean cost ``(K,)`` under feedback, with the model's errors drawn at random."""
    errors, inputs, lengths, gains = (part.repeat_interleave(TRIALS, 0) for part in (*found, gains))

    def policy(step: int, error: Tensor) -> Tensor:
        off = deviation(problem.objective, error, errors[:, step])
        return inputs[:, step] + (gains[:, step] @ off[..., None])[..., 0]

    # The model errs the same way for a few steps.
    noise = _normal(generator, errors, problem.steps // 4 + 1, TRIALS, errors.shape[2]).repeat_interleave(4, 0)
    costs = problem.run(policy, lengths, noise.repeat(1, len(found.errors), 1))[2]
    return costs.view(-1, TRIALS).mean(1)
