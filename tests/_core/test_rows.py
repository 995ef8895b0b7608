"""Batched rows do for each plant what plain indexing does for one."""

import numpy as np
import pytest
import torch

from torch_stc._core.batches import joined, on_rows, put, take
from torch_stc._core.rows import Rows, revised
from torch_stc._core.tensors import CPU


def drawn(random, count, longest=6):
    tables = [random.normal(size=(random.integers(1, longest + 1), 2)) for _ in range(count)]
    return tables, Rows.of(tables, 2, CPU)


def lasting(table, count):
    return table[np.minimum(np.arange(count), len(table) - 1)]


def assert_rows(rows, tables):
    np.testing.assert_allclose(rows.span(0, 25), [lasting(table, 25) for table in tables])
    assert rows.counts.tolist() == list(map(len, tables))


@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.parametrize("seed", range(8))
def test_each_operation(seed, count):
    random = np.random.default_rng(seed)
    (tables, rows), (others, later) = drawn(random, count, 1 + seed), drawn(random, count)
    steps, lengths = random.integers(0, 9, count), random.integers(1, 5, count)
    pairs = list(zip(tables, steps, lengths, strict=True))
    np.testing.assert_allclose(rows.at(steps), [lasting(table, 9)[step] for table, step, _ in pairs])
    means = [lasting(table, 20)[step : step + length].mean(0) for table, step, length in pairs]
    np.testing.assert_allclose(rows.mean(steps, lengths), means)
    assert_rows(rows.after(steps), [table[min(step, len(table) - 1) :] for table, step, _ in pairs])
    assert_rows(rows.until(lengths), [table[:length] for table, _, length in pairs])
    assert_rows(rows.then(later), list(map(np.vstack, zip(tables, others, strict=True))))
    assert rows.changes().tolist() == [len(table) > 1 for table in tables]

    expected = []
    for (old, step, _), new in zip(pairs, others, strict=True):
        past = lasting(old, step + 1)
        expected.append(np.vstack([(past + np.linspace(0, new[0] - past[-1], step + 1))[:-1], new]))
    assert_rows(revised(rows, later, steps), expected)


def test_tables_of_different_lengths_share_a_batch_and_the_given_one_stays():
    (short, first), (long, second) = drawn(np.random.default_rng(0), 3, 2), drawn(np.random.default_rng(1), 2, 9)
    before = first.values.clone()
    assert_rows(joined([first, second]), short + long)
    assert_rows(put(first, np.array([2, 0]), second), [long[1], short[1], long[0]])
    assert_rows(take(second, np.array([1])), long[1:])
    doubled = on_rows(np.array([False, True, False]), lambda rows, more: rows.then(more), first, first)
    assert_rows(doubled, [short[0], np.vstack([short[1]] * 2), short[2]])
    assert torch.equal(first.values, before)
