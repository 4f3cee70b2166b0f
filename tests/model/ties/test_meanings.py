"""Whether a monthly table means the civil months, or the fiscal ones that a weekly table shows."""

import pytest

from reconciliation.model.constraints.ties.meanings import with_common_meanings
from reconciliation.remarks import Note, Refusal
from tests.model.ties.tables import Built, daily, dates, monthly, scope_of, table

MONTHS = ["2027-01", "2027-02", "2027-03", "2027-04", "2027-05", "2027-06"]
PERIODS = ["P1", "P2", "P3", "P4", "P5", "P6"]
EXAMPLE = "In weekly, `month` 2027-03 holds 2027-03-01 to 2027-04-04"


def weeks_under(labels, lengths=(4, 4, 5, 4, 4, 5)):
    """Make weeks of 70 from Monday 4 January, with so many under each label."""
    months = [label for label, length in zip(labels, lengths) for _ in range(length)]
    weeks = dates("2027-01-04", len(months), 7)
    return table("week month", *((week, month, 70) for week, month in zip(weeks, months)))


def by_period(*totals):
    return table("month", *zip(PERIODS, totals))


def test_totals_that_follow_the_weeks_show_fiscal_months():
    built = Built({"weekly": weeks_under(MONTHS), "monthly": monthly(280, 280, 350, 280, 280, 350)})
    assert built.remarks == [Note(f"{EXAMPLE}. The months of monthly are taken to be those.")]
    assert built.sides("weekly = monthly")["2027-03"] == (350, 350)
    assert len(built.sides("weekly = monthly")) == 6


def test_totals_that_follow_the_days_show_civil_months():
    built = Built({"weekly": weeks_under(MONTHS), "monthly": monthly(310, 280, 310, 300, 310, 300)})
    assert built.remarks == [Note(f"{EXAMPLE}, but the numbers show calendar months in monthly.")]
    assert built.sides("weekly = monthly")["2027-03"] == (310, 310)
    assert built.keys("weekly = monthly", "outside") == ["2027-01", "2027-07"]


def test_a_team_that_runs_high_still_shows_its_months():
    built = Built({"weekly": weeks_under(MONTHS), "monthly": monthly(420, 420, 525, 420, 420, 525)})
    assert built.sides("weekly = monthly")["2027-03"] == (350, 525)


def test_totals_half_way_are_refused_only_if_another_table_would_be_summed_by_days():
    tables = {"weekly": weeks_under(MONTHS), "monthly": monthly(295, 280, 330, 290, 295, 325)}
    assert Built(tables).sides("weekly = monthly")["2027-03"] == (350, 330)
    [refusal] = Built({**tables, "daily": daily("2027-01-04", 182, units=10)}).remarks
    assert isinstance(refusal, Refusal)
    assert refusal.text.startswith(f"{EXAMPLE}, which is not the calendar month that daily would be summed by.")


def test_labels_that_name_no_days_lend_the_days_of_the_weeks_to_a_daily_table():
    tables = {"weekly": weeks_under(PERIODS), "daily": daily("2027-01-04", 182), "monthly": by_period(*[30] * 6)}
    built = Built(tables, agree=[["weekly", "monthly"], ["daily", "monthly"]])
    assert [days for days, _ in built.sides("daily = monthly").values()] == [28, 28, 35, 28, 28, 35]


def test_two_tables_that_put_the_same_days_in_different_months_are_refused():
    tables = {"a": weeks_under(PERIODS), "b": weeks_under(PERIODS, (5, 4, 4, 5, 4, 4)), "monthly": by_period(*[1] * 6)}
    assert Built(tables).remarks[0].text.startswith("a, b put the same days in different months")


def test_fiscal_months_make_up_a_quarter_by_their_names():
    tables = {
        "weekly": weeks_under(MONTHS),
        "monthly": monthly(280, 280, 350, 280, 280, 350),
        "quarterly": table("quarter", ("2027-Q1", 900), ("2027-Q2", 920)),
    }
    assert Built(tables).sides("monthly = quarterly") == {"2027-Q1": (910, 900), "2027-Q2": (910, 920)}


def test_the_numbers_show_whether_four_weeks_at_the_end_are_a_whole_month():
    weeks = weeks_under(PERIODS, (4, 4, 4))
    assert Built({"weekly": weeks, "monthly": by_period(280, 280, 280)}).keys("weekly = monthly", "outside") == []
    assert Built({"weekly": weeks, "monthly": by_period(280, 280, 350)}).keys("weekly = monthly", "outside") == ["P3"]


@pytest.mark.parametrize("pair", [["daily", "monthly"], ["monthly", "daily"]])
def test_a_month_that_the_weeks_cut_short_is_not_tied_to_as_few_days_either(pair):
    tables = {
        "weekly": weeks_under(PERIODS, (4, 4, 4)),
        "daily": daily("2027-01-04", 84, units=10),
        "monthly": by_period(280, 280, 350),
    }
    built = Built(tables, agree=[["weekly", "monthly"], pair])
    assert built.keys(" = ".join(pair), "tied") == ["P1", "P2"]


def test_the_coverages_that_are_passed_in_keep_their_meaning():
    scope = scope_of({"weekly": weeks_under(PERIODS), "monthly": by_period(*[1] * 6)})
    coverages, _ = with_common_meanings(scope.plan, scope.coverages, scope.totals)
    assert coverages["monthly"].is_dated
    assert not scope.coverages["monthly"].is_dated
    assert coverages["monthly"].times is scope.coverages["monthly"].times  # no class is copied
