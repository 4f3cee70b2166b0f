"""The loops over sparse matrices, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from reconciliation.arrays._sparse import add_products, row_sums
from reconciliation.solvers._crossed import close_ranges, factoring_work
from reconciliation.solvers.matrix_free import MatrixFree

seeded = pytest.mark.parametrize("seed", range(25))


def drawn(seed):
    """A matrix of full rank: each row has a column of its own."""
    random = np.random.default_rng(seed)
    height, width = random.integers(1, [30, 60])
    dense = random.choice([1, -1, 3 / 7], (height, width)) * (random.random((height, width)) < random.random() / 4)
    dense = np.hstack([dense, np.eye(height)])
    return random, dense, sp.csr_array(dense)


@seeded
def test_products(seed):
    random, dense, matrix = drawn(seed)
    values, totals, entries = random.normal(size=dense.shape[1]), np.zeros(len(dense)), matrix.tocoo()
    add_products(totals, entries.row, values, entries.col, entries.data)
    signed, magnitudes = row_sums(matrix.indptr, matrix.indices, matrix.data, values)
    np.testing.assert_allclose(
        [totals, signed, magnitudes], [dense @ values] * 2 + [abs(dense) @ abs(values)], atol=1e-12
    )


@seeded
def test_conjugate_gradients_solve_the_normal_equations(seed):
    random, dense, matrix = drawn(seed)
    variance, rhs = random.lognormal(size=dense.shape[1]), random.normal(size=len(dense))
    normal = MatrixFree(matrix)
    normal.factor(variance)
    np.testing.assert_allclose(normal.solve(rhs), np.linalg.solve(dense * variance @ dense.T, rhs), atol=1e-9)


@seeded
def test_the_work_of_factoring_follows_from_the_factors_entries(seed):
    random, dense, matrix = drawn(seed)
    order = random.permutation(len(dense)).astype(np.int32)
    pattern, work = abs(dense[order]) @ abs(dense[order]).T > 0, 0
    for pivot in range(len(dense)):
        below = pivot + 1 + np.flatnonzero(pattern[pivot, pivot + 1 :])
        pattern[np.ix_(below, below)] = True
        work += len(below) * (len(below) + 1) / 2
    assert factoring_work(matrix.indptr, matrix.indices, dense.shape[1], order, np.inf) == work


@seeded
def test_closed_ranges_keep_every_solution(seed):
    random, dense, matrix = drawn(seed)
    solution = random.normal(size=dense.shape[1])
    lowest, highest = (
        solution + sign * random.choice([0, 1, np.inf], len(solution), p=[0.4, 0.4, 0.2]) for sign in (-1, 1)
    )
    open_ends = np.isinf([lowest, highest]).sum()
    closed = close_ranges(matrix.indptr, matrix.indices, matrix.data, dense @ solution, lowest, highest)
    assert np.isinf([lowest, highest]).sum() == open_ends - closed
    assert (lowest <= solution).all() and (solution <= highest).all()
