"""A month that has begun is tied as the sales so far plus the days left."""

import datetime as dt

import numpy as np
import pytest

from reconciliation.model.constraints.sold import Sold
from reconciliation.model.constraints.ties.building import list_pairings
from reconciliation.model.constraints.ties.matching import match
from reconciliation.model.constraints.ties.to_date import add_sales
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import Note, Refusal
from tests.model.ties.tables import Built, dates, scope_of, table

NAME = "daily = monthly"
# From 11 March there are 21 days left, with 210 Rugs and 21 Lamps.
DAYS_LEFT = dates("2027-03-11", 21)
DAILY = table("group date", *(("Rugs", day, 10) for day in DAYS_LEFT), *(("Lamps", day, 1) for day in DAYS_LEFT))
MONTHLY = table("group month", ("Rugs", "2027-03", 310), ("Lamps", "2027-03", 30))
TABLES = {"daily": DAILY, "monthly": MONTHLY}


def sales(*classes, column="group", first="2027-03-01", last="2027-03-10"):
    """Make actuals of one period, from classes that are a label and a total."""
    keys, totals = table(column, *classes)
    span = (dt.date.fromisoformat(first).toordinal(), dt.date.fromisoformat(last).toordinal())
    return Sold(span, keys, np.full(keys.size, span[0]), np.full(keys.size, span[1]), {ACTUALS: totals})


def test_without_sales_the_month_stays_untied():
    built = Built(TABLES)
    assert built.sides(NAME) == {}
    assert built.remarks == []


def test_the_sales_are_a_constant_of_the_side_that_begins_later():
    sold = sales(("Rugs", 90), ("Lamps", 8))
    built = Built(TABLES, sold=sold)
    assert built.sides(NAME) == {"Lamps 2027-03": (29, 30), "Rugs 2027-03": (300, 310)}
    assert built.constant(NAME) == [8, 90]
    assert built.remarks == [Note(f"In {NAME}, month 2027-03 counts the 98 sold from 2027-03-01 to 2027-03-10.")]
    assert Built({"monthly": MONTHLY, "daily": DAILY}, sold=sold).constant("monthly = daily") == [-8, -90]


def test_a_key_without_actuals_sold_nothing_and_other_keys_are_left_out():
    built = Built(TABLES, sold=sales(("RUGS", 90), ("Vases", 4)))
    assert built.constant(NAME) == [0, 90]
    assert built.remarks[0].text.endswith("4 more were sold under other keys.")


def test_the_sales_take_the_factor_of_their_side():
    agree = [{"tables": ["daily", "monthly"], "factor": {"daily": 2, "monthly": 2}}]
    assert Built(TABLES, sold=sales(("Rugs", 90), ("Lamps", 8)), agree=agree).constant(NAME) == [16, 180]


def test_a_key_that_only_the_month_has_may_be_sold_out_and_stays_untied():
    months = table("group month", ("Rugs", "2027-03", 310), ("Lamps", "2027-03", 30), ("Vases", "2027-03", 4))
    built = Built({"daily": DAILY, "monthly": months}, sold=sales(("Rugs", 90), ("Vases", 4)))
    assert built.keys(NAME, "lapsed") == ["Vases 2027-03"]
    assert [untied.reason for untied in built.untied(NAME)] == ["skip"]


@pytest.mark.parametrize(
    ("sold", "reason"),
    [
        (
            sales(("Rugs", 90), last="2027-03-08"),
            "it needs the actuals from 2027-03-01 to 2027-03-10, and as of the snapshot they run from 2027-03-01 to "
            "2027-03-08",
        ),
        (sales(("North", 90), column="region"), "the actuals have no column `group`"),
        (
            sales(("Rugs", 90), first="2027-02-25"),
            "the actuals' periods do not add up to the days 2027-03-01 to 2027-03-10",
        ),
    ],
)
def test_a_note_says_why_the_sales_cannot_be_counted(sold, reason):
    built = Built(TABLES, sold=sold)
    assert built.sides(NAME) == {}
    assert built.remarks == [Note(f"In {NAME}, month 2027-03 has begun, and stays untied: {reason}.")]


@pytest.mark.parametrize(("label", "fault"), [("Vases", "match no key"), ("R ugs", "nearly the same: R ugs and Rugs")])
def test_labels_that_would_count_as_no_sales_are_refused(label, fault):
    [refusal] = Built(TABLES, sold=sales((label, 90))).remarks
    assert isinstance(refusal, Refusal)
    assert fault in refusal.text


def test_sales_that_put_the_sides_far_apart_draw_a_warning():
    _, warning = Built(TABLES, sold=sales(("Rugs", 400))).remarks
    assert warning.kind == "totals_apart"
    assert "has 631 with the sales so far, where monthly has 340." in warning.text


def test_adding_sales_leaves_the_matched_tie_as_it_was():
    scope = scope_of(TABLES)
    [pairing], _ = list_pairings(scope)
    matched = match(pairing)
    assert add_sales(matched, sales(("Rugs", 90)), scope.plan).tie.tied.all()
    assert not matched.tied.any()
    assert not matched.constants[0].any()
