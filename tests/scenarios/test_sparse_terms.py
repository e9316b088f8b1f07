"""Rows that use few of many features agree with a dense array, in little memory."""

import tracemalloc

import numpy as np
import pytest

from pyomo_chance.scenarios.terms import Terms

ROWS, WIDTH, SIZE = 30, 90, 6


def random_terms(rng, each):
    """The terms, and the same as an array by row, variable and feature, with ONE at the end."""
    row = np.repeat(np.arange(ROWS), each)
    variable, feature = rng.integers(-1, SIZE, len(row)), rng.integers(-1, WIDTH, len(row))
    feature[::7] = -1
    order = np.lexsort((variable, row))
    terms = Terms(ROWS, WIDTH, row, variable[order], feature[order], rng.normal(size=len(row)))
    dense = np.zeros((ROWS, SIZE + 1, WIDTH + 1))
    np.add.at(dense, (terms.row, terms.variable, terms.feature), terms.coefficient)
    return terms, dense


@pytest.mark.parametrize("each", [1, 5, 60])
@pytest.mark.parametrize("share_in_use", [0.0, 0.5, 1.0])
def test_values_rows_and_sums_agree_with_a_dense_array(each, share_in_use):
    rng = np.random.default_rng(each)
    terms, dense = random_terms(rng, each)
    table, x = rng.normal(size=(20, WIDTH)), rng.normal(size=SIZE)
    x *= rng.random(SIZE) < share_in_use
    entries = np.einsum("rvf,sf->srv", dense, np.column_stack([table, np.ones(20)]))
    values = entries @ np.append(x, 1.0)
    shift, scale = rng.random(ROWS), 1 + rng.random(ROWS)
    for layout in (table, np.asfortranarray(table)):
        assert terms.at(x, shift, scale)(layout) == pytest.approx((values - shift) / scale)

    lines, rows, weights = rng.integers(20, size=50), rng.integers(ROWS, size=50), rng.random(50)
    block = terms.instantiate(table, rows, lines)
    assert block.activity(x) - block.upper == pytest.approx(values[lines, rows])
    total, _ = terms.combine(table[lines], rows, weights, SIZE)
    assert total == pytest.approx(weights @ entries[lines, rows])


def test_writing_rows_copies_no_unused_feature():
    count, rows = 2_000, np.arange(2_000)
    terms = Terms(count, count, rows, rows, rows, np.ones(count))
    table = np.ones((5, count))
    tracemalloc.start()
    terms.instantiate(table, np.tile(rows, 5), np.repeat(np.arange(5), count))
    terms.at(np.ones(count))(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * table.size
