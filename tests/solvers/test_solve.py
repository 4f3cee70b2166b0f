"""Runs one suite over all methods, and tests the paper's theorems."""

import numpy as np
import pytest
import scipy.sparse as sp

from reconciliation import Refused, solve
from reconciliation.compute.arrays.rows import Rows
from reconciliation.limits import Limits
from reconciliation.solvers.columns import classes_of
from reconciliation.solvers.exact import ExactSolver
from tests.campaigns import stress
from tests.support import reference
from tests.support.tables import all_pairs, retail, stacked

EXACT = ["newton", "dykstra", "admm"]
METHODS = [*EXACT, "projections", "lsqr"]
COUNTEREXAMPLE = np.array([1.0, 1, 5, 5, 1]), sp.csr_array([[1, 0, -1, 0, -1], [0, 1, 0, -1, -1]])


def problem(seed):
    tables = retail(seed, skus=30)
    base = stacked(tables)
    return base, all_pairs(tables), np.random.default_rng(seed).uniform(1, 10, len(base)) / (abs(base) + 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", EXACT)
def test_matches_an_independent_solver(method, seed):
    base, matrix, weights = problem(seed)
    solution = solve(base, matrix, weights, method)
    expected = reference(base, matrix, weights)
    assert solution.status == "solved"
    assert (solution.y[base > 0] == 0).any() or (solution.y[base < 0] == 0).any()
    assert solution.y == pytest.approx(expected, abs=1e-4 if method != "newton" else 1e-7)
    assert solution.objective == pytest.approx((weights * (expected - base) ** 2).sum() / 2, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("method", [*EXACT, "projections"])
def test_is_coherent_and_non_negative_at_any_scale(method, scale):
    base, matrix, weights = problem(0)
    y = solve(base * scale, matrix, weights, method).y / scale
    assert y.min() == 0
    assert (abs(matrix @ y) <= 1e-8 * (abs(matrix) @ (abs(base) + y))).all()
    assert y == pytest.approx(solve(base, matrix, weights, method).y, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_coherent_input_comes_back_unchanged(method):
    base = np.array([3.0, 0, 4, 7])
    solution = solve(base, sp.csr_array([[1, 1, 1, -1], [1, 1, 1, -1]]), method=method)
    assert solution.status == "solved"
    assert solution.y == pytest.approx(base, abs=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_a_conflict_of_several_constraints_is_proven(method):
    matrix = sp.csr_array([[1, 0, 0, 0], [1, -1, 0, 0], [0, 1, 0, 0], [0, 0, 1, -1]])
    solution = solve([1, 1, 1, 2], matrix, method=method, b=[3, 0, 4, 0])
    assert (solution.status, solution.conflict) == ("infeasible", [0, 1, 2])


@pytest.mark.parametrize("method", ["projections", "dykstra", "admm"])
def test_a_capped_method_is_not_called_solved(method):
    assert solve(*problem(0), method, max_iterations=2).status == "not_converged"


def test_the_fallback_finishes_when_newton_runs_out_of_steps():
    base, matrix, weights = problem(1)
    rows = Rows(base, 1 / weights, 0.0, np.inf)
    owner, by_class = classes_of(sp.csr_array(matrix, dtype=float))

    def solve_within(limits):
        return ExactSolver(by_class, np.zeros(by_class.shape[0]), 1, limits).solve(rows, owner)

    outcome = solve_within(Limits(newton_steps=1))
    y = rows.values_at(outcome.dual.shadow_price[owner])
    assert outcome.status == "solved" and outcome.fallbacks
    assert y == pytest.approx(reference(base, matrix, weights), abs=1e-7)
    assert solve_within(Limits(newton_steps=1, interior_steps=0)).status == "not_converged"


def test_a_tiny_family_is_not_hidden_by_a_huge_one():
    solution = solve([1e9, 3e9, 1e-9, 3e-9], sp.csr_array([[1, -1, 0, 0], [0, 0, 1, -1]]))
    assert solution.y == pytest.approx([2e9, 2e9, 2e-9, 2e-9], rel=1e-12, abs=0)


def test_rows_and_constraints_that_touch_nothing():
    assert list(solve([-1, 2], sp.csr_array((0, 2))).y) == [0, 2]
    assert list(solve([-1, 2], sp.csr_array((1, 2))).y) == [0, 2]
    assert solve([-1, 2], sp.csr_array((1, 2)), b=[1]).status == "infeasible"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"base": [1, np.nan]}, "base must be finite"),
        ({"base": [1]}, "2 columns"),
        ({"weights": [1, 0]}, "weights must be above zero"),
        ({"method": "newtn"}, "Did you mean `newton`"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(Refused, match=words):
        solve(**{"base": [1, 2], "A": sp.csr_array([[1, -1]]), **arguments})


def test_a_method_that_would_not_fit_says_so_first(monkeypatch):
    monkeypatch.setattr("reconciliation.solvers.paper.available_memory", lambda: 1000)
    with pytest.raises(Refused, match="holds all .* rows in memory"):
        solve(*problem(0), "dykstra")


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_seeded_problems_get_the_right_verdict(first):
    assert {stress.verdict(seed) for seed in range(first, first + 50)} == {"solved", "proven infeasible"}


@pytest.mark.parametrize("seed", [593, 1502, 1885, 3019, 5791, 11921, 18794, 102388])
def test_seeded_problems_that_need_the_later_fallbacks(seed):
    assert stress.verdict(seed) == "solved"


def test_the_stress_judge_rejects_a_coherent_answer_that_is_not_the_closest():
    case = next(
        case
        for case in map(stress.make_case, range(99))
        if case.feasible and not case.b.any() and case.variance.all() and not case.lower.any()
    )
    _, y, multipliers = stress.solved(case)
    assert stress.is_optimal(case, y, multipliers)
    assert not stress.is_optimal(case, y * 0.9, multipliers)


@pytest.mark.parametrize("seed", range(10))
def test_theorem_inverse_weights_keep_the_closed_form_positive(seed):
    random = np.random.default_rng(seed)
    base = random.lognormal(0, 3, 60)
    signs = np.where(np.arange(60) < 6, -1.0, 1)
    disjoint = sp.csr_array((signs, (np.arange(60) % 6, np.arange(60))))
    solution = solve(base, disjoint, 1 / base, "lsqr")
    assert solution.status == "solved"
    assert solution.y.min() > 0
    assert solution.y == pytest.approx(solve(base, disjoint, 1 / base).y)


def test_the_papers_counterexample():
    base, matrix = COUNTEREXAMPLE
    closed_form = solve(base, matrix, 1 / base, "lsqr")
    assert closed_form.status == "out_of_bounds"
    assert closed_form.y == pytest.approx([1.625, 1.625, 1.875, 1.875, -0.25])
    assert solve(base, matrix, 1 / base).y == pytest.approx([5 / 3] * 4 + [0])
