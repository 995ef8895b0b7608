"""The learned dynamics, as users see them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor, nn

from .._core.coordinates import wrap
from .._core.module import Float64Module
from .._core.tensors import (
    Array,
    Device,
    as_count,
    as_device,
    as_number,
    as_tensor,
    as_vectors,
    batch_shape,
    chunk_size,
)
from .._core.user_code import Function
from ..gaussian import Gaussian
from ..portable import Portable
from ..transitions import Transitions, check_transitions
from . import moments
from .equations import Estimates
from .evidence import SCOUT_POINTS, maximise_evidence
from .first_order import local_model
from .from_gpytorch import check_same_prior, in_float64, read_gps
from .gp import StateGP
from .kernel import Hyperparameters
from .local_model import LocalModel
from .observer import Observer
from .own_evidence import fit_own_kernels
from .own_kernels import KernelMaker, OwnKernels, as_kernel_code
from .parameters import FreeParameters, fit_to_transitions, free_names
from .posterior import Posterior, exact_posterior, reduced_posterior
from .regression import PriorMeanKind, Regression, pose
from .uncertainty import Uncertainty

# Per step, so that a rollout of ten steps stays within 1e-6.
TOLERANCE = 1e-7
MAX_RESULT_BYTES = 4e9


@contextmanager
def _reusable() -> Iterator[None]:
    """Make tensors that a later call may take gradients through, whatever mode this call is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class GPDynamics(Portable):
    """A model of x' = f(x, u) + noise, with one exact GP per state.

    The GPs hold the data and the hyperparameters. After you train them, predictions and new plans follow.
    It is a ``torch.nn.Module``. To a model, measured disturbances are further inputs, after the chosen ones.

    Args:
        transitions: The data.
        hyperparameters: The kernels. ``fit`` chooses them for you.
        prior_mean: ``"zero"``; ``"identity"``, where the GPs learn x' − x; or ``"linear"``, where they
            learn what a least-squares linear fit leaves. Or your own equations, where they learn what those miss: a
            torch function or module from states ``(..., n)`` and inputs ``(..., p + d)`` to the next states.
        angles: The indices of the states that wrap at ±π. A mapping from index to angle centres the
            model's turn on that angle instead of 0, which keeps the seam away from a setpoint.
        device: By default, that of ``transitions``.

    Attributes:
        gps: One ``gpytorch.models.ExactGP`` per state, from (state, input) to that state's next value.
        observer: For a model that was learned from readings, how they relate to its state. Otherwise None.
    """

    observer: Observer | None
    _turns: Tensor

    def __init__(
        self,
        transitions: Transitions,
        hyperparameters: Hyperparameters,
        *,
        prior_mean: PriorMeanKind = "linear",
        angles: Iterable[int] | Mapping[int, float] = (),
        device: Device = None,
    ) -> None:
        super().__init__()
        transitions = _placed(transitions, device)
        regression = pose(transitions, prior_mean, angles)
        _check_fit(hyperparameters, regression, "hyperparameters")
        self._build(regression, hyperparameters, prior_mean, regression.targets - transitions.next_states)
        if (hyperparameters.noise_variances < 1e-9 * hyperparameters.signal_variances).any():
            self.posterior()  # It may be singular, which is best said now.

    def _build(
        self,
        regression: Regression,
        kernels: Hyperparameters,
        prior_mean: PriorMeanKind,
        turns: Tensor,
        uncertainty: Uncertainty | None = None,
        own: OwnKernels | None = None,
    ) -> None:
        kernels = Hyperparameters(*(tensor.to(regression.points.device) for tensor in vars(kernels).values()))
        self.gps = nn.ModuleList(
            StateGP(regression, kernels, index, uncertainty, own) for index in range(len(regression.offset))
        )
        self._mean_kind, self.observer = "equations" if callable(prior_mean) else prior_mean, None
        # The whole turns that were added to each next state to bring it beside its state.
        self._register(_turns=turns)
        self._derived = _Derived()

    @classmethod
    def posed(
        cls,
        regression: Regression,
        kernels: Hyperparameters,
        prior_mean: PriorMeanKind,
        turns: Tensor,
        uncertainty: Uncertainty | None = None,
        own: OwnKernels | None = None,
    ) -> GPDynamics:
        """Make a model of a regression problem as it stands. It is not part of the public API."""
        model = cls.__new__(cls)
        Portable.__init__(model)
        cls._build(model, regression, kernels, prior_mean, turns, uncertainty, own)
        return model

    @classmethod
    def from_gpytorch(cls, gps: Iterable[ExactGP]) -> GPDynamics:
        """Make a model of GPs that you have trained. They are copied, in float64.

        Args:
            gps: One per state, from (state, input) to that state's next value, all on the same transitions.
                Each has any kernel, a Gaussian likelihood, and a zero, constant or linear mean.
        """
        given = in_float64(gps)
        regression, kernels, own = read_gps(given)
        model = cls.posed(regression, kernels, "given", torch.zeros_like(regression.targets), own=own)
        for index, pair in enumerate(zip(given, model.gps, strict=True)):
            check_same_prior(*pair, index)
        return model

    @classmethod
    def fit(
        cls,
        transitions: Transitions,
        *,
        prior_mean: PriorMeanKind = "linear",
        kernel: KernelMaker | None = None,
        angles: Iterable[int] | Mapping[int, float] = (),
        warm_start: Hyperparameters | None = None,
        device: Device = None,
    ) -> GPDynamics:
        """Make a model whose hyperparameters maximise the evidence.

        The search uses at most 400 well-spread transitions. The model conditions on all of them.

        Args:
            transitions: The data.
            prior_mean: As for the constructor. Of a module, up to 32 parameters that require gradients are fitted.
            kernel: A function from the number of the GP's inputs to a GPyTorch kernel, or one such for each state. By
                default the squared exponential. It gets a scale, and sees the states and the inputs standardised. An
                angle that turns has zeros in its column, and its sine and cosine after the inputs.
            angles: As for the constructor.
            warm_start: Hyperparameters of the default kernel to search from, such as those of an earlier model.
            device: By default, that of ``transitions``.
        """
        transitions = _placed(transitions, device)
        regression = pose(transitions, prior_mean, angles)
        if callable(prior_mean) and free_names(prior_mean):
            regression = pose(transitions, prior_mean, angles, _estimates(prior_mean, regression))
        if warm_start is not None:
            _check_fit(warm_start, regression, "warm_start")
        code, turns = None if kernel is None else as_kernel_code(kernel), regression.targets - transitions.next_states

        def fitted(regression: Regression) -> GPDynamics:
            if code is None:
                return cls.posed(regression, maximise_evidence(regression, warm_start), prior_mean, turns)
            variances, own = fit_own_kernels(regression, code)
            return cls.posed(regression, variances, prior_mean, turns, own=own)

        if regression.equations is None or len(transitions) > SCOUT_POINTS:
            return fitted(regression)
        # A linear fit through few noisy transitions can do good equations more harm than they had.
        return max(map(fitted, (regression, regression.without_linear_mean())), key=GPDynamics._log_evidence)

    @torch.no_grad()
    def _log_evidence(self) -> float:
        priors = ((gp.likelihood(gp.forward(*gp.train_inputs)), gp.train_targets) for gp in self._state_gps())
        return float(sum(prior.log_prob(targets) for prior, targets in priors))

    @property
    def prior_mean(self) -> PriorMeanKind:
        """As given. A module is a frozen copy in float64, with any parameters as they were fitted."""
        equations = self._state_gps()[0].mean_module.equations
        return self._mean_kind if equations is None else equations.code.function

    @property
    def fitted_parameters(self) -> dict[str, tuple[Tensor, ...]]:
        """For each parameter of the ``prior_mean`` that was fitted: its value, and both ends of its 90% range."""
        equations = self._state_gps()[0].mean_module.equations
        return {name: table.clone().unbind() for name, table in (equations.estimates if equations else {}).items()}

    @property
    def kernel(self) -> KernelMaker | None:
        """As given. It is not part of the public API."""
        own = self._current().own
        return None if own is None else own.code.function

    @property
    def device(self) -> torch.device:
        """Where the model computes."""
        return self._turns.device

    @property
    def transitions(self) -> Transitions:
        """The data that the model conditions on."""
        regression, n = self._current().regression, len(self.gps)
        turns = self._turns if self._turns.shape == regression.targets.shape else 0
        return Transitions(regression.points[:, :n], regression.points[:, n:], regression.targets - turns)

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The kernels' parameters. For a kernel of your own, ``gps`` has them all."""
        return Hyperparameters(**vars(self._current().hyperparameters))

    @property
    def angle_centres(self) -> dict[int, float]:
        """The middle of the turn of each state that wraps."""
        features = self._current().regression.features
        return {index: float(features.centres[index]) for index in features.angles}

    @property
    def uncertainty(self) -> Uncertainty | None:
        """For a model that was identified from readings, what that left unknown. It is not part of the public API."""
        return self._state_gps()[0].uncertainty

    def predict(self, state: Array, input: Array) -> Gaussian:
        """Return the next state after a known one, noise included.

        Args:
            state: ``(..., n)``.
            input: ``(..., p)``. The batch shapes broadcast.

        Returns:
            Mean ``(..., n)`` and covariance ``(..., n, n)``. That is diagonal, unless the model was identified.
        """
        path = self.rollout(state, input, 1)
        return Gaussian.unchecked(path.mean[..., 0, :], path.covariance[..., 0, :, :])

    forward = predict

    def propagate(self, gaussian: Gaussian, input: Array, *, tolerance: float = TOLERANCE) -> Gaussian:
        """Return the moments of the next state after an uncertain one, noise included.

        Args:
            gaussian: Mean ``(..., n)`` and covariance ``(..., n, n)``.
            input: ``(..., p)``. The batch shapes broadcast.
            tolerance: The relative error allowed in the covariance. 0 forces the closed form.

        Returns:
            Mean ``(..., n)`` and covariance ``(..., n, n)``.
        """
        if not isinstance(gaussian, Gaussian):
            raise TypeError(
                f"propagate takes a Gaussian(mean, covariance), found {type(gaussian).__name__}; "
                "for a known state, use predict"
            )
        tolerance = as_number(tolerance, "tolerance", most=1)
        batch, mean, input = self._flatten(gaussian.mean, input, 1)
        n = mean.shape[1]
        covariance = gaussian.covariance.to(self.device).expand(*batch, n, n).reshape(-1, n, n)
        step = partial(moments.propagate, self.posterior(), tolerance=tolerance)
        chunks = (part.split(self._block()) for part in (mean, covariance, input))
        means, covariances = zip(*map(step, *chunks), strict=True)
        return self._result(batch, torch.cat(means), self._widened(torch.cat(covariances), mean, input))

    def rollout(self, state: Array, input: Array, steps: int, *, tolerance: float = TOLERANCE) -> Gaussian:
        """Hold an input, and return the moments of each state that follows, noise included.

        Args:
            state: ``(..., n)``.
            input: ``(..., p)``. The batch shapes broadcast.
            steps: How long to hold.
            tolerance: The relative error allowed in the covariance per step. 0 forces the closed form.

        Returns:
            Mean ``(..., steps, n)`` and covariance ``(..., steps, n, n)``.
        """
        steps, tolerance = as_count(steps, "steps"), as_number(tolerance, "tolerance", most=1)
        batch, state, input = self._flatten(state, input, steps)
        n = state.shape[1]
        means, covariances = state.new_empty(len(state), steps, n), state.new_empty(len(state), steps, n, n)
        posterior = self.posterior()
        for first in range(0, len(state), self._block()):
            rows = slice(first, first + self._block())
            start = state[rows]
            mean, covariance = moments.predict(posterior, start, input[rows])
            for step in range(steps):
                if step:
                    start, (mean, covariance) = (
                        mean,
                        moments.propagate(posterior, mean, covariance, input[rows], tolerance),
                    )
                covariance = self._widened(covariance, start, input[rows])
                means[rows, step], covariances[rows, step] = mean, covariance
        return self._result((*batch, steps), means, covariances)

    def linearise(self, state: Array, input: Array) -> tuple[Tensor, Tensor]:
        """Return the derivatives of the mean next state, so that δx' ≈ A δx + B δu in the plant's own units.

        With an observer, the state has the hidden entries too, and the dead time is left out. Readings alone will
        do then: the hidden states are taken at their mean in the data.

        Args:
            state: ``(..., n)``.
            input: ``(..., p)``. The batch shapes broadcast.

        Returns:
            A ``(..., n, n)`` and B ``(..., n, p)``.
        """
        given = torch.atleast_1d(as_tensor(state, "state", device=self.device))
        if self.observer is not None and given.shape[-1] == len(self.observer.noise):
            hidden = self.observer.typical[given.shape[-1] :]
            given = torch.cat([given, hidden.expand(*given.shape[:-1], -1)], -1)
        batch, state, input = self._flatten(given, input, 1)
        jacobian = LocalModel(self.posterior()).at(state.detach(), input.detach()).jacobian
        jacobian = jacobian.reshape(*batch, *jacobian.shape[1:])
        return jacobian[..., : state.shape[1]].contiguous(), jacobian[..., state.shape[1] :].contiguous()

    def _widened(self, covariance: Tensor, state: Tensor, input: Tensor) -> Tensor:
        """Return the covariance of the next states, with what identification left unknown at these."""
        if (uncertainty := self.uncertainty) is None:
            return covariance
        root = uncertainty.root(torch.cat([state, input], 1))
        return torch.baddbmm(covariance, root, root.mT)

    def _state_gps(self) -> list[ExactGP]:
        return list(self.gps)

    def _block(self) -> int:
        """Return how many queries go through a step together. Each holds a few n × n matrices per GP."""
        return chunk_size(len(self.gps) ** 3 * 4, self.device)

    def _flatten(self, state: Array, input: Array, steps: int) -> tuple[torch.Size, Tensor, Tensor]:
        n, p = len(self.gps), self._state_gps()[0].train_inputs[0].shape[1] - len(self.gps)
        state = as_vectors(state, "state", n, f"the model has {n} states", device=self.device)
        input = as_vectors(input, "input", p, f"the model has {p} inputs", device=self.device)
        batch = batch_shape(state=state.shape[:-1], input=input.shape[:-1])
        needed = 8 * batch.numel() * steps * n * (n + 1)
        if needed > MAX_RESULT_BYTES:
            raise ValueError(
                f"{batch.numel():,} queries of {steps:,} steps need {needed / 1e9:.3g} GB of memory, over the "
                f"limit of {MAX_RESULT_BYTES / 1e9:g} GB; split the batch"
            )
        return batch, state.expand(*batch, n).reshape(-1, n), input.expand(*batch, p).reshape(-1, p)

    def _result(self, batch: tuple[int, ...], mean: Tensor, covariance: Tensor) -> Gaussian:
        n = mean.shape[-1]
        mean = wrap(mean, self._derived.regression.features.angles)
        return Gaussian.unchecked(mean.reshape(*batch, n), covariance.reshape(*batch, n, n))

    @_reusable()
    def posterior(self) -> Posterior:
        """Return the exact posterior of the GPs as they are now."""
        derived = self._current()
        derived.exact = derived.exact or exact_posterior(derived.regression, derived.hyperparameters, derived.own)
        return derived.exact

    @_reusable()
    def reduced(self, disturbances: int = 0) -> LocalModel:
        """Return a small stand-in whose cost per query does not grow with the data. Its last inputs are not chosen."""
        derived = self._current()
        derived.reduced = derived.reduced or reduced_posterior(derived.regression, derived.hyperparameters, derived.own)
        return local_model(copy.deepcopy(derived.reduced), disturbances)

    def reduced_on(self, transitions: Transitions, disturbances: int) -> LocalModel:
        """Return the same for other data, with the kernels as they are."""
        regression = pose(transitions.to(self.device), self.prior_mean, self.angle_centres)
        if regression.equations is not None and not self.regression().linear_variance:
            regression = regression.without_linear_mean()
        if (own := self._current().own) is not None:
            # These kernels were fitted to the features of all the data.
            regression = self.regression()._replace(points=regression.points, targets=regression.targets)
        return local_model(reduced_posterior(regression, self.hyperparameters, own), disturbances)

    def widened(self, factor: float) -> GPDynamics:
        """Return a model with the same mean, and so many times the variance."""
        derived, (lengthscales, *variances) = self._current(), vars(self.hyperparameters).values()
        kernels = Hyperparameters(lengthscales, *(factor * each for each in variances))
        return self.posed(derived.regression, kernels, self.prior_mean, self._turns, own=derived.own)

    def regression(self) -> Regression:
        """Return its data and its prior mean."""
        return self._current().regression

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Float64Module:
        self._derived = _Derived()
        return super()._apply(fn, recurse)

    @_reusable()
    def _current(self) -> _Derived:
        """Return what has been worked out from ``gps``, starting afresh if they have changed."""
        tensors = [*self.gps.parameters(), *self.gps.buffers()]
        for gp in self._state_gps():
            tensors += [*gp.train_inputs, gp.train_targets]
        stamp, known = torch.cat([tensor.detach().flatten() for tensor in tensors]), self._derived.stamp
        if known is None or known.device != stamp.device or not torch.equal(known, stamp):
            derived = _Derived(stamp)
            derived.regression, derived.hyperparameters, derived.own = read_gps(self._state_gps())
            self._derived = derived
        return self._derived

    def contents(self) -> dict[str, Any]:
        derived = self._current()
        return {
            "regression": derived.regression.pack(),
            "kernels": derived.own and derived.own.pack(),
            "hyperparameters": vars(self.hyperparameters),
            # Their logarithms too, which a round trip would change in the last digit.
            "parameters": [parameter.detach() for parameter in self.gps.parameters()],
            "prior_mean": self._mean_kind,
            "turns": self._turns,
            "observer": self.observer and self.observer.pack(),
            "uncertainty": self.uncertainty and self.uncertainty.pack(),
        }

    @classmethod
    @torch.no_grad()
    def from_contents(cls, contents: dict[str, Any]) -> GPDynamics:
        regression = Regression.unpack(contents["regression"])
        own = OwnKernels.unpack(contents["kernels"]) if contents.get("kernels") else None
        kernels = Hyperparameters(**contents["hyperparameters"])
        uncertainty = contents.get("uncertainty") and Uncertainty(**contents["uncertainty"])
        model = cls.posed(regression, kernels, contents["prior_mean"], contents["turns"], uncertainty, own)
        if [each.shape for each in model.gps.parameters()] != [each.shape for each in contents["parameters"]]:
            raise ValueError("prior_mean= has other parameters than the function that was saved; pass that one")
        for parameter, saved in zip(model.gps.parameters(), contents["parameters"], strict=True):
            parameter.copy_(saved)
        model.observer = contents["observer"] and Observer(**contents["observer"])
        return model


class _Derived:
    """What has been worked out from the GPs, and the ``stamp`` of all their numbers at that time."""

    regression: Regression
    hyperparameters: Hyperparameters
    own: OwnKernels | None
    exact: Posterior | None = None
    reduced: Posterior | None = None

    def __init__(self, stamp: Tensor | None = None) -> None:
        self.stamp = stamp


def _estimates(module: Function, regression: Regression) -> Estimates:
    assert regression.equations is not None
    free = FreeParameters(module, copy.deepcopy(regression.equations).cpu())
    return fit_to_transitions(free, regression.points.detach().cpu(), regression.targets.detach().cpu())


def _placed(transitions: Transitions, device: Device) -> Transitions:
    check_transitions(transitions)
    return transitions if device is None else transitions.to(as_device(device))


def _check_fit(hyperparameters: Hyperparameters, regression: Regression, name: str) -> None:
    if not isinstance(hyperparameters, Hyperparameters):
        raise TypeError(f"{name} must be Hyperparameters, found {type(hyperparameters).__name__}")
    expected = regression.targets.shape[1], regression.points.shape[1]
    if hyperparameters.lengthscales.shape != expected:
        raise ValueError(
            f"{name} has lengthscales of shape {tuple(hyperparameters.lengthscales.shape)}, but these "
            f"transitions need (n, n + p) = {expected}"
        )
