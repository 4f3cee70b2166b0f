"""Which keys two tables are tied on, and what becomes of those that only one has."""

import pytest

from reconciliation.limits import Limits
from reconciliation.model.constraints.ties.meanings import with_common_meanings
from reconciliation.model.constraints.ties.untied import check_unmatched
from reconciliation.remarks import Note, Refusal
from tests.model.ties.tables import Built, daily, monthly, scope_of, table, weekly

SKU = table("sku group", ("Kilim", "Rugs", 20), ("Spot", "Lamps", 30), ("Shag", "Rugs", 5))
GROUP = table("group", ("Rugs", 28), ("Lamps", 33))
ONLY_RUGS = {"sku": SKU, "group": table("group", ("Rugs", 28))}


def refusals(built, name):
    return [refusal.text for refusal in check_unmatched(built.ties[name], built.untied(name))]


def test_tables_are_tied_on_what_they_share_in_the_order_of_the_labels():
    built = Built({"sku": SKU, "group": GROUP})
    assert list(built.sides("sku = group").items()) == [("Lamps", (30, 33)), ("Rugs", (25, 28))]
    assert built.terms("sku = group") == [
        (1, "sku", 0, 1),
        (0, "sku", 1, 1),
        (1, "sku", 2, 1),
        (1, "group", 0, -1),
        (0, "group", 1, -1),
    ]
    assert built.constant("sku = group") == [0, 0]
    assert built.remarks == []


def test_tables_that_share_nothing_are_tied_on_the_grand_total():
    built = Built({"group": GROUP, "region": table("region", ("North", 40), ("South", 20))})
    assert built.sides("group = region") == {"": (61, 60)}


def test_a_factor_multiplies_its_own_side():
    built = Built({"sku": SKU, "group": GROUP}, agree=[{"tables": ["sku", "group"], "factor": {"sku": 6}}])
    assert built.sides("sku = group") == {"Lamps": (180, 33), "Rugs": (150, 28)}


def test_under_skip_a_one_sided_key_gets_no_constraint():
    built = Built(ONLY_RUGS, unmatched="skip")
    assert built.terms("sku = group") == [(0, "sku", 0, 1), (0, "sku", 2, 1), (0, "group", 0, -1)]
    [untied] = built.untied("sku = group")
    assert (untied.table, untied.reason, untied.examples) == ("sku", "skip", "`group` Lamps")
    assert untied.share == pytest.approx(30 / 55)
    assert refusals(built, "sku = group") == []


def test_under_zero_a_one_sided_key_is_tied_to_nothing():
    assert Built(ONLY_RUGS, unmatched="zero").sides("sku = group") == {"Lamps": (30, 0), "Rugs": (25, 28)}


def test_by_default_a_one_sided_key_is_refused():
    [refusal] = refusals(Built(ONLY_RUGS), "sku = group")
    assert refusal.startswith("sku has keys that group lacks: `group` Lamps (1 key, 54.5% of its volume).")


def test_a_near_miss_is_refused_even_under_skip():
    built = Built({"a": table("store", ("007", 1)), "b": table("store", ("7", 1))}, unmatched="skip")
    assert "These are nearly the same: '007' and '7'." in refusals(built, "a = b")[0]


def test_labels_take_the_first_spelling_in_new_coverages():
    scope = scope_of({"sku": SKU, "group": table("group", ("RUGS", 28), ("Lamps", 33))})
    coverages, remarks = with_common_meanings(scope.plan, scope.coverages, scope.totals)
    assert coverages["group"].labels["group"].labels.to_pylist() == ["Rugs", "Lamps"]
    assert scope.coverages["group"].labels["group"].labels.to_pylist() == ["RUGS", "Lamps"]
    assert remarks == [
        Note("In `group`, labels were matched despite case, spacing, accent form or a `.0`: 'RUGS' with 'Rugs'.")
    ]


def test_labels_that_one_table_tells_apart_stay_apart():
    tables = {"a": table("group", ("Rugs", 1), ("RUGS", 2)), "b": table("group", ("rugs", 3))}
    assert Built(tables, unmatched="skip").keys("a = b", "one_sided") == ["RUGS", "Rugs", "rugs"]


def test_a_week_counts_toward_a_month_by_its_days():
    built = Built({"weekly": weekly("2027-03-01", 5, units=70), "monthly": monthly(300, first=3)})
    assert built.sides("weekly = monthly") == {"2027-03": (310, 300)}
    assert built.terms("weekly = monthly")[-2:] == [(0, "weekly", 4, 3 / 7), (0, "monthly", 0, -1)]


def test_weeks_that_begin_on_different_days_are_refused_unless_days_link_them():
    tables = {"a": weekly("2027-03-01", 2), "b": weekly("2027-03-07", 2)}
    [refusal] = Built(tables).remarks
    assert isinstance(refusal, Refusal)
    assert refusal.text.startswith("Weeks begin on Monday in a and on Sunday in b. They cannot be tied by week.")
    linked = Built({**tables, "daily": daily("2027-03-01", 21)})
    assert sorted(linked.ties) == ["a = daily", "b = daily"]
    assert [type(remark) for remark in linked.remarks] == [Note]


def test_no_tie_is_built_past_the_limit_of_constraints():
    assert Built({"sku": SKU, "group": GROUP}, limits=Limits(constraints=2)).ties
    built = Built({"sku": SKU, "group": GROUP}, limits=Limits(constraints=1))
    assert not built.ties
    assert built.remarks[0].text.startswith("Tying sku and group takes the plan past the limit of 1 constraints.")
