"""A change of the plant, as a few numbers that correct a model's data.

With gains g, speeds s and an offset o, and with all signals counted from their means in the data,

    x' − x  =  s ∘ [f(x, g ∘ u + o) − x + ((exp(E) − 1) ∘ J) (x, g ∘ u + o)].

J is the mean Jacobian of f − x. So each coupling may change by its own factor, and none appears where there was none.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.coordinates import wrap
from .._core.tensors import identity
from ..dynamics import GPDynamics, Hyperparameters
from ..dynamics.evidence import maximise_evidence
from ..dynamics.local_model import Step
from ..dynamics.own_evidence import fit_own_kernels
from ..dynamics.own_kernels import as_kernel_code
from ..dynamics.regression import pose
from ..estimation.drift import gain_and_speed, has_speed
from ..task import Task
from ..transitions import Transitions

# The prior deviations of the logs: of a gain, of the common speed, of one state's own speed, and of a coupling.
GAIN, SPEED, OWN_SPEED, COUPLING = 0.6, 0.5, 0.4, 0.25


class Change:
    """The changes of one model. Their q numbers are the logs of p gains, the common speed, n own speeds, and E.

    Attributes:
        deviations: Of their prior, ``(q,)``.
    """

    def __init__(self, model: GPDynamics, task: Task) -> None:
        self.model, self._task, data = model, task, model.transitions
        self._n, self._p = data.states.shape[1], task.sizes[1]
        self._points, self._centre = torch.cat([data.states, data.inputs], 1), model.regression().centre
        matcher = model.reduced()
        jacobian = matcher.at(data.states, data.inputs).jacobian.mean(0)
        self._own = has_speed(matcher, model.observer)
        self._couplings = self._own[:, None] * (jacobian - identity(self._points)[: self._n])
        # No linear term holds over a whole turn.
        self._couplings[:, list(model.regression().features.turning)] = 0
        counts = self._p, 1, self._n, self._couplings.numel()
        sizes = jacobian.new_tensor([GAIN, SPEED, OWN_SPEED, COUPLING])
        self._counts, self.deviations = counts, sizes.repeat_interleave(torch.tensor(counts, device=sizes.device))
        self._gain_and_speed = gain_and_speed(matcher, model.observer, task)

    def regressors(self, state: Tensor, input: Tensor, step: Step) -> Tensor:
        """Return the derivatives ``(S, n, q)`` of the next states, for a change that is small."""
        shared, own = self._gain_and_speed(state, input, step), identity(state)
        of_couplings = self._couplings * self._centred(torch.cat([state, input], 1))[:, None]
        return torch.cat([shared, shared[..., -1:] * own, (own[..., None] * of_couplings[:, None]).flatten(2)], 2)

    def applied(self, logs: Tensor, offset: Tensor) -> GPDynamics:
        """Return the model after a change ``(q,)`` and an offset ``(p,)``."""
        model, n, p, old = self.model, self._n, self._p, self.model.regression()
        gains, speed, own_speeds, factors = logs.exp().split(self._counts)
        states, speeds = self._points[:, :n], torch.where(self._own, speed * own_speeds, 1.0)
        added = self._centred(self._points) @ ((factors.view_as(self._couplings) - 1) * self._couplings).T

        def unscaled(input: Tensor) -> Tensor:
            return (input - self._centre[n : n + p] - offset) / gains + self._centre[n : n + p]

        def posed(reached: Tensor) -> Transitions:
            inputs = torch.cat([unscaled(self._points[:, n : n + p]), self._points[:, n + p :]], 1)
            return Transitions(states, inputs, states + speeds * (wrap(reached - states, self._task.angles) + added))

        data, angles = posed(old.targets), self._task.angle_centres
        prior_mean = "linear" if model.prior_mean == "given" else model.prior_mean
        regression = pose(data, prior_mean, angles, None if old.equations is None else old.equations.estimates)
        if prior_mean == "linear" and not old.linear_variance:
            linear = pose(posed(old.targets - old.residuals), prior_mean, angles)
            regression = linear._replace(targets=regression.targets, linear_variance=0.0)
        before, own = model.hyperparameters, None
        lengthscales, signal, noise = before.lengthscales, before.signal_variances, before.noise_variances
        scales = pad(gains, (n, lengthscales.shape[1] - n - p), value=1.0)
        refitted = kernels = Hyperparameters(lengthscales / scales, speeds**2 * signal, speeds**2 * noise)
        if model.kernel is not None:
            refitted, own = fit_own_kernels(regression, as_kernel_code(model.kernel))
        elif prior_mean != "linear":
            refitted = maximise_evidence(regression, kernels)
        noise = refitted.noise_variances.maximum(kernels.noise_variances)
        kernels = Hyperparameters(refitted.lengthscales, refitted.signal_variances, noise)

        if (uncertainty := copy.deepcopy(model.uncertainty)) is not None:
            uncertainty.centre[n : n + p] = unscaled(uncertainty.centre[n : n + p])
            uncertainty.scale[n : n + p] /= gains
            uncertainty.draws, uncertainty.held_out = speeds[:, None] * uncertainty.draws, uncertainty.held_out[:0]
        turns = regression.targets - data.next_states
        changed = GPDynamics.posed(regression, kernels, prior_mean, turns, uncertainty, own)
        if (observer := model.observer) is not None:
            changed.observer = copy.deepcopy(observer)
            changed.observer.earlier_input.copy_(self._task.admit(unscaled(observer.earlier_input)))
        return changed

    def _centred(self, points: Tensor) -> Tensor:
        return wrap(points - self._centre[: points.shape[1]], self._task.angles)
