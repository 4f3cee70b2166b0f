"""Rows that mean something else than demand to be added up, and healthy ones that only look so."""

import numpy as np
import pandas as pd
import pytest

from reconciliation import Refused, reconcile
from tests.review.test_review import WEEKS, grid, kinds, summed, texts
from tests.support import SMALL, run

LINES = grid(account=["Goods", "Services", "Returns", "Other"], week=WEEKS)


def signed(*accounts):
    return LINES.assign(units=LINES["units"] * np.where(LINES["account"].isin(accounts), -0.2, 1))


@pytest.mark.parametrize("account", ["Returns", "Other"])
@pytest.mark.parametrize("by", [["week"], ["week", "account"]])
def test_a_line_that_is_always_negative_is_not_raised_to_zero_in_silence(account, by):
    tables = {"lines": signed(account), "net": summed(signed(account), *by)}
    assert f"lines is negative under `account` {account}: " in texts(tables, SMALL) and "`lower: null`" in texts(tables)
    assert kinds(tables, lower={"lines": None, "net": None}) == []
    assert kinds(tables, validation={"accept": "negative_lines"}) == []


def test_one_row_of_returns_is_enough_but_noise_below_zero_is_not():
    one_week = signed("Returns")[lambda table: table["week"] == WEEKS[0]]
    assert kinds({"lines": one_week, "net": summed(one_week, "week")}) == ["negative_lines"]
    noise = LINES.assign(units=LINES["units"] * np.where(np.arange(len(LINES)) % 7 == 3, -0.3, 1))
    assert kinds({"lines": noise, "net": summed(LINES, "week")}) == []


def with_subtotal(label, factors):
    lines = grid(block=["Fixed", "Variable"], line=list("abc"), week=WEEKS).assign(
        line=lambda rows: rows["block"] + rows["line"]
    )
    subtotal = summed(lines[lines["block"] == "Fixed"], "block", "week").assign(line=label)
    return lines, pd.concat([lines, subtotal.assign(units=subtotal["units"] * factors)])


@pytest.mark.parametrize("factors", [[1, 1, 1.04, 1, 0.97, 1, 1.05, 1], np.linspace(0.95, 1.06, 8)])
def test_a_named_subtotal_that_does_not_always_add_up(factors):
    lines, with_it = with_subtotal("Total Fixed", factors)
    try:
        said = texts({"lines": with_it, "company": summed(lines, "week")})
    except Refused as refusal:
        said = str(refusal)
    assert "look like totals in `line`: Total Fixed" in said
    assert kinds({"lines": with_it, "company": summed(with_it, "week")}) == []


@pytest.mark.parametrize(("label", "spelt"), [("*", '"*"'), ("--", '"--"'), ("Σ", "Σ"), ("ZZZ", "ZZZ")])
def test_a_total_among_few_round_numbers_is_found_by_the_tie(label, spelt):
    fine = pd.DataFrame({"group": ["Toys", "Pool", label], "units": [60, 40, 100]})
    with pytest.raises(Refused, match="look like totals") as refusal:
        reconcile({"fine": fine, "total": pd.DataFrame({"units": [104]})})
    assert f"`exclude: {{group: [{spelt}]}}`" in str(refusal.value)
    assert kinds({"fine": fine, "total": pd.DataFrame({"units": [190]})}) == []


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("product", ["P1", "P2", "P3"]),
        ("product", ["P10", "P50", "P90"]),
        ("line", ["P1", "P2", "P3"]),
        ("bottle", [0.33, 0.5, 0.75]),
        ("tier", ["low", "medium", "high"]),
        ("model", ["Aria", "Brio", "Cleo"]),
        ("origin", ["Chile", "Peru", "Spain"]),
    ],
)
def test_products_are_not_refused_as_alternatives(column, labels):
    fine = pd.DataFrame({column: labels, "units": [100.0, 45, 18]})
    assert "totals_apart" in kinds({"fine": fine, "total": pd.DataFrame({"units": [100.0]})})


def test_origins_and_destinations_share_their_labels():
    places = ["North", "South", "East"]
    flows = grid(origin=places, destination=places)
    assert kinds({"flows": flows, "out": summed(flows, "origin"), "in": summed(flows, "destination")}) == []


@pytest.mark.parametrize(
    ("names", "labels", "warnings"),
    [
        (("origin", "destination"), ["North", "South", "East"], []),
        (("ship_from", "ship_to"), ["DE", "FR", "IT"], []),
        (("billing country", "plant country"), ["DE", "FR", "IT"], ["untied"]),
        (("abc", "grade"), ["A", "B", "C"], ["untied"]),
    ],
)
def test_two_things_with_the_same_labels_are_not_refused(names, labels, warnings):
    cells = grid(**dict.fromkeys(names, labels))
    assert kinds({"first": summed(cells, names[0]), "second": summed(cells, names[1])}) == warnings


@pytest.mark.parametrize(("column", "warnings"), [("product", []), ("line", ["alternatives", "periods"])])
def test_short_codes_in_a_table_without_time_are_not_refused_as_periods(column, warnings):
    months = pd.DataFrame({"month": ["2027-01", "2027-02"], "units": [50.0, 60]})
    found = kinds({"year": pd.DataFrame({column: ["P1", "P2", "P3"], "units": [70.0, 80, 90]}), "months": months})
    assert sorted(found) == [*warnings, "totals_apart"]


@pytest.mark.parametrize(("column", "is_named"), [([311, 348], True), ([1.25, 2.5], False), ([7, 7], False)])
def test_the_ignored_column_that_tells_duplicates_apart_is_named(tmp_path, column, is_named):
    fine = pd.DataFrame({"rep": column, "group": "Toys", "units": [5.0, 6]})
    for table in (fine, fine.drop(columns="group")):
        tables = {"fine": table, "total": pd.DataFrame({"units": [11.0]})}
        status, text = run(tmp_path, tables, {"fine": {"ignore": "rep"}})
        assert status == 2 and ("differ in `rep`, which is under `ignore`" in text) == is_named
        with pytest.raises(Refused, match="If that is `rep`, take it off `ignore`"):
            reconcile(tables, ignore={"fine": "rep"})


@pytest.mark.parametrize("weighting", ["top_down", "bottom_up"])
def test_a_table_that_is_tied_to_nothing_leaves_the_rest_a_tree(tmp_path, weighting):
    fine = grid(group=["a", "b"], date=pd.date_range("2027-03-20", periods=20))
    tables = {"fine": fine, "top": summed(fine, "date", times=1.1), "months": "month,units\n2027-03,9\n2027-04,9\n"}
    assert run(tmp_path, tables, weighting=weighting)[0] == 0
