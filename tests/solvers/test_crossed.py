"""Cells with totals over several large dimensions, whose Newton matrix is too full to factorise."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from reconciliation import NoResult, Refused, reconcile, solve
from reconciliation.api.frames import reconcile_within
from reconciliation.limits import Limits
from reconciliation.solvers.fallbacks import rescue
from reconciliation.solvers.linear import choice
from reconciliation.solvers.linear.matrix_free import MatrixFree
from tests.campaigns import stress
from tests.support import reference


def problem(*shape):
    """The cells and then each table of totals, with A."""
    cells, random = np.indices(shape).reshape(len(shape), -1), np.random.default_rng(0)
    keys = [np.ravel_multi_index(np.delete(cells, axis, 0), np.delete(shape, axis)) for axis in range(len(shape))]
    summing = sp.vstack([sp.csr_array((np.ones(len(key)), (key, np.arange(len(key))))) for key in keys])
    truth = random.lognormal(0, 1, cells.shape[1])
    truth = np.concatenate([truth, summing @ truth])
    ties = sp.hstack([summing, -sp.eye_array(summing.shape[0])], format="csr")
    return truth, truth * random.lognormal(0, 0.5, len(truth)), ties


@pytest.fixture
def as_if_huge(monkeypatch):
    monkeypatch.setattr(choice, "is_quick_to_factorise", lambda _: False)
    monkeypatch.setattr(rescue, "can_be_factorised", lambda _: False)
    monkeypatch.setattr(rescue, "smallest_conflict", lambda _: None)


def test_the_fill_decides_and_not_the_size():
    assert not choice.is_quick_to_factorise(problem(40, 160, 26)[2]) and choice.can_be_factorised(
        problem(20, 40, 10)[2]
    )
    assert not choice.can_be_factorised(problem(120, 300, 26)[2])
    assert choice.is_quick_to_factorise(problem(10, 20_000)[2])


@pytest.mark.parametrize("shape", [(9, 14), (4, 6, 5)])
@pytest.mark.parametrize("holds", [False, True])
def test_the_answer_is_the_optimum(as_if_huge, shape, holds):
    truth, base, ties = problem(*shape)
    cells, weights = np.prod(shape), 1 / (base + 1) ** 2
    upper = np.where(np.arange(len(base)) % 3 == 0, 1.01 * truth, np.inf)
    if holds:
        base[cells:], weights[cells:] = truth[cells:], np.inf
        expected = reference(base[:cells], ties[:, :cells], weights[:cells], truth[cells:], upper=upper[:cells])
    else:
        expected = reference(base, ties, weights, upper=upper)
    found = solve(base, ties, weights, upper=upper)
    assert found.status == "solved" and found.y[: len(expected)] == pytest.approx(expected, abs=1e-7)


def test_any_number_of_threads_gives_the_same_bits():
    _, base, ties = problem(80, 170, 20)
    assert MatrixFree(ties)._pieces == 3  # one for each thread
    assert solve(base, ties, threads=1).y.tobytes() == solve(base, ties, threads=3).y.tobytes()


def tables(stores, skus):
    truth, base, _ = problem(stores, skus)
    store, sku = np.indices((stores, skus)).reshape(2, -1)
    return {
        "cells": pd.DataFrame({"store": store, "sku": sku, "units": base[: len(sku)]}),
        "skus": pd.DataFrame({"sku": range(skus), "units": truth[len(sku) : -stores]}),
        "stores": pd.DataFrame({"store": range(stores), "units": truth[-stores:]}),
    }


def test_held_totals_are_met_from_files_to_files():
    given = tables(450, 500)
    cells = reconcile(given, fixed={"skus": True, "stores": True}).tables["cells"]
    for name, key in (("skus", "sku"), ("stores", "store")):
        np.testing.assert_allclose(cells.groupby(key)["units"].sum(), given[name]["units"], rtol=1e-9)


def test_held_totals_that_differ_are_a_proven_conflict(as_if_huge):
    given = tables(30, 40)
    given["stores"].loc[3, "units"] += 5
    with pytest.raises(NoResult, match="These conflict by 5 units"):
        reconcile(given, fixed={"skus": True, "stores": True})


def test_a_conflict_among_a_few_keys_names_those(as_if_huge):
    """Two stores carry only two SKUs, and are to sell more than there is of them."""
    given = tables(30, 40)
    cells, stores = given["cells"], given["stores"]
    cells["cap"] = np.where((cells["store"] < 2) & (cells["sku"] >= 2), 0, np.nan)
    stores.loc[:1, "units"] = given["skus"]["units"][:2].sum() / 2 + 1
    stores["held"] = stores["store"] < 2
    with pytest.raises(NoResult, match="These conflict by 2 units") as failure:
        reconcile(given, upper={"cells": "cap"}, fixed={"skus": True, "stores": "held"})
    assert str(failure.value).count(" for ") == 4


@pytest.mark.parametrize("method", ["lsqr", "dykstra"])
def test_the_papers_methods_need_no_factorisation_either(monkeypatch, method):
    monkeypatch.setattr("reconciliation.solvers.paper.can_be_factorised", lambda _: False)
    truth, _, ties = problem(6, 7, 4)
    base = truth * np.random.default_rng(1).uniform(0.99, 1.01, len(truth))
    projected = base - np.linalg.lstsq(ties.toarray(), ties @ base)[0]
    assert projected.min() > 0 and solve(base, ties, method=method).y == pytest.approx(projected, abs=1e-7)


@pytest.mark.parametrize("seed", [11921, 15932, 18794, 30044, *range(7, 400, 8)])
def test_hard_seeds_get_the_right_verdict(seed):
    assert stress.verdict(seed) in ("solved", "proven infeasible")


def test_a_tie_past_the_limit_is_refused_before_its_rows_are_read():
    limits = Limits(constraints=39)
    given = tables(3, 40)
    with pytest.raises(Refused, match="Tying cells and skus on sku takes 40 constraints; the limit is 39"):
        reconcile_within(limits, given)
    assert reconcile_within(limits, given | {"cells": given["cells"].query("sku < 30")}, unmatched="skip").ties


def test_classes_that_will_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("reconciliation.data.room.available_memory", lambda: 10_000)
    with pytest.raises(Refused, match="cells is tied on store, sku, which gives 1,200 classes.*memory"):
        reconcile_within(Limits(unchecked_classes=100), tables(30, 40))


def test_a_catalog_that_will_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("reconciliation.machine.available_memory", lambda: 100)
    given, catalog = tables(3, 40), pd.DataFrame({"sku": range(40), "group": 1})
    pair = {"skus": given["skus"], "groups": catalog[:1][["group"]].assign(units=9)}
    with pytest.raises(Refused, match="has 40 keys, which takes about .* of memory"):
        reconcile_within(Limits(unchecked_bytes=0), pair, lookups={"sku": catalog})


@pytest.mark.parametrize(("importance", "most_products"), [(100, 75), (1e12, 55)])
def test_links_take_out_the_slow_directions_and_do_no_harm_between_held_totals(as_if_huge, importance, most_products):
    truth, base, ties = problem(12, 30, 10)
    is_total = np.arange(len(base)) >= 12 * 30 * 10
    base = np.where(is_total & (importance > 100), truth, base)
    with patch.object(MatrixFree, "_product", autospec=True, side_effect=MatrixFree._product) as product:
        assert solve(base, ties, np.where(is_total, importance, 1) / (base + 1) ** 2).status == "solved"
    assert product.call_count <= most_products
