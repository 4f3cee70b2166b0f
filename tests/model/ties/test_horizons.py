"""Tables that cover different days are tied only where they sum the same ones."""

import pytest

from tests.model.ties.tables import Built, daily, dates, monthly, table, weekly

BUDGET = {"budget": table("team", ("Finance", 290)), "short": monthly(100, 100), "long": monthly(100, 100, 100)}


def test_a_month_that_one_table_covers_in_part_stays_untied():
    built = Built({"daily": daily("2027-03-01", 41), "monthly": monthly(33, 32, first=3)})
    assert built.sides("daily = monthly") == {"2027-03": (31, 33)}
    assert built.keys("daily = monthly", "outside") == ["2027-04"]
    of_days, of_months = built.untied("daily = monthly")
    assert (of_days.reason, of_days.examples) == ("horizon", "month 2027-04")
    assert (of_days.share, of_months.share) == pytest.approx((10 / 41, 32 / 65))


def test_a_month_beyond_the_horizon_is_not_one_sided():
    built = Built({"short": monthly(10), "long": monthly(11, 12)}, unmatched="zero")
    assert built.sides("short = long") == {"2027-01": (10, 11)}
    assert built.keys("short = long", "one_sided") == []


def test_a_week_is_whole_without_its_closed_days():
    working_days = [*dates("2027-03-01", 5), *dates("2027-03-08", 5)]
    built = Built({"daily": table("date", *((date, 1) for date in working_days)), "weekly": weekly("2027-03-01", 2)})
    assert built.sides("daily = weekly") == {"2027-03-01": (5, 7), "2027-03-08": (5, 7)}


def test_weeks_are_shared_out_only_for_the_months_that_no_days_link():
    tables = {"daily": daily("2027-03-01", 35), "weekly": weekly("2027-03-01", 9), "monthly": monthly(33, 32, first=3)}
    built = Built(tables)
    assert built.keys("weekly = monthly", "linked") == ["2027-03"]
    assert built.sides("weekly = monthly") == {"2027-04": (30, 32)}
    assert built.sides("daily = monthly") == {"2027-03": (31, 33)}


def test_a_tie_by_shares_is_dropped_if_days_link_all_of_it_unless_it_is_listed():
    tables = {"daily": daily("2027-03-01", 35), "weekly": weekly("2027-03-01", 5), "monthly": monthly(33, first=3)}
    assert list(Built(tables).ties) == ["daily = weekly", "daily = monthly"]
    assert Built(tables, agree=[["weekly", "monthly"]]).sides("weekly = monthly") == {"2027-03": (31, 33)}


def test_a_table_without_time_is_tied_to_the_span_with_the_nearest_total():
    built = Built(BUDGET)
    assert list(built.ties) == ["short = long", "budget = long"]
    [warning] = built.remarks
    assert (warning.kind, warning.tables) == ("periods", ["budget", "short", "long"])
    assert "short 2027-01-01 to 2027-02-28; long 2027-01-01 to 2027-03-31" in warning.text
    assert "Its total of 290 is nearest to that of long, so it is not tied to short." in warning.text


def test_listed_ties_to_two_spans_stay_and_draw_a_warning():
    built = Built(BUDGET, agree=[["budget", "short"], ["budget", "long"]])
    assert list(built.ties) == ["budget = short", "budget = long"]
    [warning] = built.remarks
    assert "Its total of 290 cannot stand for both." in warning.text
