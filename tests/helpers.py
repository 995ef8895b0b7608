"""Data and independent references for the tests."""

import itertools

import numpy as np
import torch

import torch_stc as stc

QUICK = stc.MultiscalePlanner(resolution=96)


def uniform(seed, *shape):
    """Return numbers from −1 to 1."""
    return torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, shape))


def pendulum_step(x, u):
    return x + 0.2 * torch.stack([x[..., 1], x[..., 0].sin() - x[..., 1] + u[..., 0]], -1)


def pendulum_data(count, seed=0, noise=0.0):
    x, u = (1.5 * uniform(seed, count, 3)).split([2, 1], 1)
    kicks = torch.from_numpy(np.random.default_rng(seed + 1).normal(0, noise, (count, 2)))
    return stc.Transitions(x, u, pendulum_step(x, u) + kicks)


def linear_data(A, B, count=40, seed=0):
    A, B = torch.tensor(A, dtype=torch.float64), torch.tensor(B, dtype=torch.float64)
    x, u = uniform(seed, count, sum(B.shape)).split(list(B.shape), 1)
    return stc.Transitions(x, u, x @ A.T + u @ B.T)


def random_covariance(seed, n, size, rank=None):
    root = size * uniform(seed, n, n if rank is None else rank)
    return root @ root.T


def hermite_rule(mean, covariance, order):
    """Return Gauss–Hermite points and weights for one Gaussian, which may be singular."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    values, vectors = torch.linalg.eigh(covariance)
    keep = values > 1e-13 * values.max()
    index = np.array(list(itertools.product(range(order), repeat=int(keep.sum()))), dtype=int)
    points = mean + torch.from_numpy(nodes[index]) @ (vectors[:, keep] * values[keep].sqrt()).T
    return points, torch.from_numpy((weights / weights.sum())[index].prod(1))


def covariance_error(found, expected):
    """Return the largest error of an entry ij, relative to √(Σ_ii Σ_jj)."""
    scale = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    return float(((found - expected) / scale[..., None] / scale[..., None, :]).abs().max())


def same_decisions(first, second):
    states = uniform(5, 6, len(first.task.setpoint))
    return all(map(torch.equal, first(states), second(states)))


class Failing(stc.plants.Pendulum):
    """Raises, or returns a fixed state, from a given step on."""

    def __init__(self, after, fault):
        super().__init__()
        self.after, self.fault, self.inputs, self.endings = after, fault, [], 0

    def step(self, input):
        self.inputs.append(input)
        if len(self.inputs) <= self.after:
            return super().step(input)
        if isinstance(self.fault, BaseException):
            raise self.fault
        return self.fault

    def end_episode(self):
        self.endings += 1
