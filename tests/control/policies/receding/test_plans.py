"""The mathematics of a plan, against independent routes."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import torch_stc as stc
from tests.helpers import QUICK, linear_data, random_covariance, uniform
from torch_stc.control.link import Link
from torch_stc.control.policies.receding import box_qp, timings
from torch_stc.control.policies.receding.linear_model import Path, Signals, linearised
from torch_stc.control.policies.receding.nodes import nodes
from torch_stc.control.policies.receding.terms import Quadratic

CPU = torch.device("cpu")


@pytest.mark.parametrize(("count", "size"), [(3, 1), (20, 4), (300, 8)])
def test_the_box_qp_agrees_with_bounded_least_squares(count, size):
    rows, wanted = uniform(0, count, 3 * size, size), 4 * uniform(1, count, 3 * size)
    ones = torch.ones(count, size, dtype=torch.float64)
    found = box_qp.minimise(rows.mT @ rows, -(rows * wanted[..., None]).sum(1), -ones, ones)
    expected = [lsq_linear(*each, (-1, 1), method="bvls").x for each in zip(rows.numpy(), wanted.numpy(), strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("margin", [0.0, 10.0])
def test_a_contest_solves_all_programs_that_come_near_the_least(margin):
    rows, wanted, handicaps = uniform(0, 20, 30, 12, 4), 4 * uniform(1, 20, 30, 12), 5 * uniform(2, 20, 30)
    cost, ones = Quadratic(rows.mT @ rows, -(rows * wanted[..., None]).sum(2), handicaps), 1 + 0 * rows[:, :, 0]
    exact, found = (
        cost(box_qp.minimise(*cost[:2], -ones, ones, contest=each))
        for each in (None, box_qp.Contest(handicaps, margin))
    )
    near = exact <= exact.amin(1, keepdim=True) + margin
    torch.testing.assert_close(found[near], exact[near])
    assert (found >= exact - 1e-9).all() and (found > exact + 1e-3).any()


@pytest.mark.parametrize("cost", [stc.QuadraticCost, stc.SaturatingCost, stc.PolynomialCost])
def test_slopes_touch_the_cost_and_lie_above_it_where_they_say_so(cost):
    terms = {(4, 0): 1.0, (1, 1): -0.5, (0, 1): 2.0}
    cost, x = cost(terms if cost is stc.PolynomialCost else random_covariance(0, 2, 1)), 2 * uniform(1, 200, 2)
    gradient, curvature = cost.slopes(x, torch.ones(2).double())
    torch.testing.assert_close(gradient, torch.func.grad(lambda x: cost.value(x).sum())(x), atol=1e-4, rtol=0)
    assert torch.linalg.eigvalsh(curvature).min() > -1e-12
    step = 3 * uniform(2, 200, 2)
    promised = cost(x) + ((gradient + (curvature @ step[..., None])[..., 0] / 2) * step).sum(1)
    assert bool((cost(x + step) <= promised + 1e-9).all()) == cost.lies_below_its_slopes


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize(("shortest", "longest"), [(1, 1), (1, 10), (7, 7), (5, 400)])
def test_every_sequence_begins_with_an_allowed_hold_that_ends_on_a_node(shortest, longest, scheduled):
    holds = tuple(np.unique(np.geomspace(shortest, longest, 32).round().astype(int))[::-1].tolist())
    grid, resting = nodes(holds, Link((0.8, 0.2), 1.0, 0.0), scheduled, 1, CPU), torch.tensor([shortest, longest])
    openings = timings.openings(grid, resting)
    firsts = torch.cat([openings, timings.neighbours(grid, openings[:, -1], resting, 2)], 1)[..., 0].unique()
    assert openings[:, 0].tolist() == [[shortest] * grid.holds, [longest] * grid.holds]
    assert set(firsts.tolist()) <= set(grid.steps.tolist()) & set(range(shortest, longest + 1))
    reached = grid.steps[: len(grid.from_nodes)].double() @ grid.from_nodes
    torch.testing.assert_close(reached, grid.mean_lengths)


def test_the_linear_model_gives_the_means_and_covariances_of_a_rollout(oven):
    controller, grid = oven.controller, nodes((40, 20, 9, 3, 1), Link((1.0,), 1.0, 0.0), False, 1, CPU)
    predictor, objective, count = controller.predictor(), controller.objective, len(grid.gaps)
    belief = controller.first_situation(torch.tensor([[30.0]]).double()).belief
    path = Path(belief.state[:, None].expand(-1, count + 1, -1), torch.zeros(1, count, 1).double())
    model = linearised(
        predictor, objective, grid, belief, Signals(path.states, path.inputs[..., :0]), path, path.inputs[0, 0]
    )

    units = [0.5 if step < 9 else -0.25 for step in range(int(grid.steps[-1]))]
    exact = predictor.rollout(belief, [objective.inputs.from_unit(torch.tensor([[unit]]).double()) for unit in units])
    means = model.free + 0.5 * model.steps[:, 0, 0] - 0.75 * model.steps[:, grid.nearest[9], 0]
    torch.testing.assert_close(means, exact.means[:, grid.steps[1:] - 1], atol=1e-2, rtol=0)
    flow, _, noise = (part[:, -1] for part in model.silence)
    torch.testing.assert_close(flow @ belief.covariance @ flow.mT + noise, exact.covariances[:, 39], atol=0, rtol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_run_under_a_schedule_is_near_the_best_of_all_message_times(seed):
    steps, longest, price, random = 12, 6, 0.02, np.random.default_rng(seed)
    wanted = np.repeat([0, random.uniform(0.3, 0.8), 0.1], [random.integers(3, 6), 4, 40])
    task = stc.Task([(-1, 1)], [(-1, 1)], cost=stc.QuadraticCost([[1.0]]), message_cost=price, max_hold=longest)
    controller = QUICK.plan(stc.GPDynamics.fit(linear_data([[0.7]], [[0.5]])), task)
    plant = stc.plants.from_numpy(lambda x, u: 0.7 * x + 0.5 * u)
    run = stc.simulate(plant, controller, steps=steps, initial_state=[0.0], setpoint=wanted[:, None])

    responses = np.tril(0.5 * 0.7 ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    every = [(0, *later) for count in range(5) for later in itertools.combinations(range(1, steps), count)]
    best = min(
        2 * lsq_linear(np.add.reduceat(responses, times, 1), wanted[1 : steps + 1], (-1, 1), method="bvls").cost
        + price * len(times)
        for times in every
        if np.diff([*times, steps]).max() <= longest
    )
    # The run also prepares for the steps after these, which may take one more message.
    assert run.total() < best + 1.1 * price


def test_some_holds_score_as_they_do_among_all(oven):
    controller, holds = oven.controller, oven.controller.lqr.holds
    situation = controller.first_situation(50 + 30 * uniform(0, 5, 1))
    among_all = [part[1::3] for part in controller.options(situation, holds)]
    torch.testing.assert_close(list(controller.options(situation, holds[1::3])), among_all, rtol=0, atol=1e-5)
