"""Tests the loops over sparse matrices against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from reconciliation.compute.arrays._sparse import add_products, row_sums
from reconciliation.solvers._columns import equal_columns
from reconciliation.solvers._crossed import close_ranges
from reconciliation.solvers._factor import factorisation_work
from reconciliation.solvers.linear.matrix_free import MatrixFree
from reconciliation.solvers.linear.normal import Normal
from reconciliation.solvers.subsystems import split

seeded = pytest.mark.parametrize("seed", range(25))


def drawn(seed):
    """Draw a matrix of full rank: each row has a column of its own."""
    random = np.random.default_rng(seed)
    height, width = random.integers(1, [30, 60])
    dense = random.choice([1, -1, 3 / 7], (height, width)) * (random.random((height, width)) < random.random() / 4)
    dense = np.hstack([dense, np.eye(height)])
    return random, dense, sp.csr_array(dense)


@seeded
def test_products(seed):
    random, dense, matrix = drawn(seed)
    values = random.normal(size=dense.shape[1])
    totals = np.zeros(len(dense))
    entries = matrix.tocoo()
    add_products(totals, entries.row, values, entries.col, entries.data)
    signed, magnitudes = row_sums(matrix.indptr, matrix.indices, matrix.data, values)
    np.testing.assert_allclose(
        [totals, signed, magnitudes], [dense @ values] * 2 + [abs(dense) @ abs(values)], atol=1e-12
    )


@seeded
@pytest.mark.parametrize("kind", [MatrixFree, Normal])
def test_the_normal_equations_are_solved(seed, kind):
    random, dense, matrix = drawn(seed)
    variance = random.lognormal(size=dense.shape[1])
    rhs = random.normal(size=len(dense))
    normal = kind(matrix)
    normal.factorise(np.ones(len(variance)))
    normal.factorise(variance)
    np.testing.assert_allclose(normal.solve(rhs), np.linalg.solve(dense * variance @ dense.T, rhs), atol=1e-9)


@seeded
def test_the_work_of_factorising_follows_from_the_fill(seed):
    random, dense, matrix = drawn(seed)
    order = random.permutation(len(dense)).astype(np.int32)
    pattern = abs(dense[order]) @ abs(dense[order]).T > 0
    work = 0
    work += sum(count * (count + 1) / 2 for count in (dense != 0).sum(axis=0))  # the pairs within each class
    for pivot in range(len(dense)):
        below = pivot + 1 + np.flatnonzero(pattern[pivot, pivot + 1 :])
        pattern[np.ix_(below, below)] = True
        work += len(below) * (len(below) + 1) / 2
    assert factorisation_work(matrix.indptr, matrix.indices, dense.shape[1], order, np.inf) == work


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


@seeded
def test_only_equal_columns_share_a_class(seed):
    random, dense, _ = drawn(seed)
    for columns in (dense[:, random.integers(dense.shape[1], size=80)], np.tile(dense != 0, 2).astype(float)):
        matrix = sp.csr_array(columns)
        owner, firsts = equal_columns(matrix.indptr, matrix.indices, matrix.data, columns.shape[1])
        assert (columns[:, firsts][:, owner] == columns).all()
    assert len(firsts) == np.unique(columns, axis=1).shape[1]


@seeded
@pytest.mark.parametrize("threads", [1, 2])
def test_subsystems_make_up_the_matrix(seed, threads):
    random, dense, _ = drawn(seed)
    dense[random.random(len(dense)) < 0.2] = 0
    rebuilt = np.zeros_like(dense)
    for subsystem in split(sp.csr_array(dense), 5, threads):
        block = subsystem.matrix.toarray()
        rebuilt[np.ix_(subsystem.constraints, subsystem.classes)] += block
        assert block.any(axis=0).all() and block.any(axis=1).all()
        assert not any(block[:row, column:].any() for row, column in zip(subsystem.starts, subsystem.class_starts))
    assert (rebuilt == dense).all()
