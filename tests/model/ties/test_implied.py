"""A tie gets no constraints if a chain of other ties holds for each of its keys."""

import pytest

from tests.model.ties.tables import Built, daily, monthly, table, weekly

TREE = {
    "sku": table("sku group family", ("Spot", "Lamps", "Home", 30), ("Kilim", "Rugs", "Home", 20)),
    "group": table("group family", ("Lamps", "Home", 31), ("Rugs", "Home", 21)),
    "family": table("family", ("Home", 55)),
}


@pytest.mark.parametrize("order", [("sku", "group", "family"), ("family", "sku", "group"), ("family", "group", "sku")])
def test_a_tree_is_tied_from_level_to_level_in_any_order(order):
    built = Built({name: TREE[name] for name in order})
    assert [set(tie.pairing.tables) for tie in built.ties.values()] == [{"sku", "group"}, {"group", "family"}]


def test_a_listed_tie_is_kept_although_it_is_implied():
    built = Built(TREE, agree=[["sku", "group"], ["group", "family"], ["sku", "family"]])
    assert built.sides("sku = family") == {"Home": (50, 55)}


def test_a_tie_is_kept_if_the_table_between_ends_sooner():
    tables = {
        "sku": table("sku group month", ("Kilim", "Rugs", "2027-01", 20), ("Kilim", "Rugs", "2027-02", 22)),
        "group": table("group month", ("Rugs", "2027-01", 21)),
        "total": monthly(23, 24),
    }
    built = Built(tables)
    assert list(built.ties) == ["sku = group", "group = total", "sku = total"]
    assert built.sides("sku = total") == {"2027-01": (20, 23), "2027-02": (22, 24)}


def test_a_tie_is_implied_if_the_chain_holds_for_all_its_tied_keys():
    tables = {
        "sku": table("sku group month", ("Kilim", "Rugs", "2027-01", 20)),
        "group": table("group month", ("Rugs", "2027-01", 21), ("Rugs", "2027-02", 22)),
        "total": monthly(23, 24),
    }
    assert list(Built(tables).ties) == ["sku = group", "group = total"]


def test_months_that_are_tied_imply_their_quarter():
    quarterly = table("quarter", ("2027-Q1", 95))
    built = Built({"daily": daily("2027-01-01", 90), "monthly": monthly(30, 30, 30), "quarterly": quarterly})
    assert list(built.ties) == ["daily = monthly", "monthly = quarterly"]


def test_weeks_do_not_imply_a_month_that_cuts_one():
    tables = {"daily": daily("2027-03-01", 35), "weekly": weekly("2027-03-01", 5), "monthly": monthly(33, first=3)}
    assert Built(tables).sides("daily = monthly") == {"2027-03": (31, 33)}


def test_margins_that_cross_imply_only_their_grand_total():
    tables = {
        "local": table("group region", ("Lamps", "North", 10), ("Rugs", "South", 20)),
        "group": table("group", ("Lamps", 11), ("Rugs", 21)),
        "region": table("region", ("North", 12), ("South", 22)),
    }
    assert list(Built(tables).ties) == ["local = group", "local = region"]


def test_tables_that_agree_week_by_week_need_one_tie_to_the_months_that_cut_their_weeks():
    weeks = [f"2027-{day}" for day in ("03-01", "03-08", "03-15", "03-22", "03-29")]
    sku = table("sku week", *(("Kilim", week, 7) for week in weeks))
    tables = {"sku": sku, "weekly": weekly("2027-03-01", 5), "monthly": monthly(33, first=3)}
    assert list(Built(tables).ties) == ["sku = weekly", "weekly = monthly"]


def test_weeks_imply_no_month_of_which_one_of_them_lacks_a_week():
    weeks = [f"2027-{day}" for day in ("03-01", "03-08", "03-15", "03-22", "03-29", "04-05", "04-12", "04-19", "04-26")]
    sku = table("sku week", *(("Kilim", week, 7) for week in weeks))
    tables = {"sku": sku, "weekly": weekly("2027-03-01", 5), "monthly": monthly(33, 31, first=3)}
    assert Built(tables).sides("sku = monthly")["2027-04"] == pytest.approx((30, 31))


def test_many_teams_at_two_grains_take_one_tie_each():
    tables = {f"daily{team}": daily("2027-01-01", 59) for team in range(3)}
    tables |= {f"monthly{team}": monthly(30 + team, 30) for team in range(3)}
    ties = ["daily0 = daily1", "daily0 = daily2", "monthly0 = monthly1", "monthly0 = monthly2", "daily0 = monthly0"]
    assert list(Built(tables).ties) == ties


def test_a_team_with_a_longer_horizon_is_no_twin():
    tables = {"short": daily("2027-01-01", 31), "long": daily("2027-01-01", 59), "monthly": monthly(30, 30)}
    assert Built(tables).sides("long = monthly")["2027-02"] == (28, 30)
