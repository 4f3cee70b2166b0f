"""The warning of a plan that no team would recognise."""

import numpy as np
import pandas as pd
import pytest

from reconciliation import reconcile
from reconciliation.learning.weights import class_weights
from tests.support import manifest
from tests.support.histories import SteadyShop

SKU = pd.DataFrame({"group": list("AABBCC"), "sku": list("abcdef"), "units": [100.0, 110, 90, 105, 95, 100]})
GROUP = pd.DataFrame({"group": list("ABC"), "units": [200.0, 205, 190]})


def implausible(tables=None, **settings):
    found = reconcile(tables or {"sku": SKU, "group": GROUP}, weighting="proportional", **settings)
    return [warning["text"] for warning in found.warnings if warning["kind"] == "implausible"]


def override(**ends):
    return [{"table": "sku", "where": {"sku": "a"}, **ends}]


@pytest.mark.parametrize("ends", [{"total": 1000}, {"at_least": 1000}, {"at_most": 10}, {"scale": 10}])
def test_an_override_with_a_slipped_digit_is_named(ends):
    [text] = implausible(overrides=override(**ends))
    assert "override of sku (sku=a)" in text and "by more than 4 times, from 100 to 1" in text


@pytest.mark.parametrize("ends", [{"total": 0}, {"scale": 3}, {"at_most": 1e6}, {"at_least": 1}])
def test_a_delisting_a_promotion_and_a_cap_with_room_are_plausible(ends):
    assert implausible(overrides=override(**ends)) == []


@pytest.mark.parametrize(("setting", "bounds"), [("lower", [1000, 0]), ("upper", [10, 500])])
def test_a_bound_with_a_slipped_digit_is_named(setting, bounds):
    tables = {"sku": SKU.assign(bound=[bounds[0]] + 5 * [bounds[1]]), "group": GROUP}
    text = implausible(tables, **{setting: {"sku": "bound"}})[0]
    assert "sku=a" in text and f"its `{setting}` bound takes from 100 to {bounds[0]:,}" in text


def test_a_key_that_another_tie_drags_away_from_both_teams_names_that_tie():
    tables = {"sku": SKU, "group": GROUP, "buyer": SKU.head(1).assign(units=2000.0).drop(columns="group")}
    agree = [["sku", "group"], {"tables": ["sku", "buyer"], "unmatched": "skip"}]
    [text] = implausible(tables, agree=agree, fixed={"buyer": True})
    assert text.startswith("(group=A) ends at") and "sku has 210 and group has 200" in text
    assert "The cause is the tie sku = buyer" in text


def test_teams_that_are_far_apart_leave_anything_between_them_plausible():
    assert implausible({"sku": SKU, "group": GROUP.assign(units=[2000.0, 20, 190])}) == []


def test_a_fault_in_the_learning_would_be_caught(tmp_path, monkeypatch):
    def faulty(prepared, tied, today, weights):
        groups = [table.coverage.labels["group"] for table in prepared.model.tables.values()]
        is_g0 = np.concatenate([labels.take(codes).to_pylist() for codes, labels in groups]) == "g0"
        return class_weights(prepared, tied, today, weights._replace(correction=120.0 * is_g0))

    monkeypatch.setattr("reconciliation.learning.from_history.class_weights", faulty)
    SteadyShop(tmp_path, snapshots=5).run()
    [warning] = manifest(tmp_path / "out")["warnings"]
    assert warning["kind"] == "implausible" and "(group=g0)" in warning["text"]
    assert "The cause is what `learned` takes for the teams' bias" in warning["text"]
