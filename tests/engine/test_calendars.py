"""A daily table is held at one unit a day, so a coarser table must come out as a count of days."""

import pandas as pd
import pytest

from reconciliation import Refused, reconcile

KEPT = 1000.0


def days(first, last, column="date"):
    return pd.DataFrame({column: pd.date_range(first, last), "units": 1.0})


def counted(fine, grain, labels, **settings):
    coarse = pd.DataFrame({grain: labels, "units": KEPT})
    result = reconcile({"fine": fine, "coarse": coarse}, fixed={"fine": True}, **settings)
    return [round(units, 6) for units in result.tables["coarse"]["units"]]


@pytest.mark.parametrize(
    ("grain", "labels", "expected"),
    [
        ("week", ["2026-12-21", "2026-12-28", "2027-01-04"], [KEPT, 7, 7]),
        ("week", ["2026-W52", "2026-W53", "2027-W01"], [KEPT, 7, 7]),
        ("week", ["2026-12-26", "2027-03-27", "2027-04-03"], None),
        ("month", ["2026-12", "2027-01", "2027-02", "2027-03", "2027-04"], [KEPT, 31, 28, 31, KEPT]),
        ("month", ["Jan 2027", "Feb 2027"], [31, 28]),
        ("month", ["2027-01-31", "2027-02-28"], [31, 28]),
        ("month", ["01/01/2027", "01/02/2027"], [31, 28]),
        ("month", [202701, 202702], [31, 28]),
        ("quarter", ["2027-Q1", "2027-Q2"], [90, KEPT]),
    ],
)
def test_coarser_periods_follow_from_dates(grain, labels, expected):
    fine = days("2026-12-23", "2027-04-07")
    if expected is None:  # weeks missing inside the span are one-sided keys
        with pytest.raises(Refused, match="fine has keys that coarse lacks"):
            counted(fine, grain, labels)
    else:
        assert counted(fine, grain, labels) == expected


def test_weeks_can_be_named_by_their_last_day():
    fine, sundays = days("2027-03-01", "2027-03-14"), ["2027-03-07", "2027-03-14"]
    assert counted(fine, "week", sundays) == [7, KEPT]
    assert counted(fine, "week", sundays, time={"week_named_by": "last"}) == [7, 7]


def test_closed_days_do_not_make_a_period_partial():
    fine = days("2027-03-01", "2027-03-15")
    assert counted(fine[fine["date"].dt.day_of_week < 6], "week", ["2027-03-01", "2027-03-08"]) == [6, 6]


def test_day_and_month_are_never_swapped_in_silence():
    fine = days("2027-03-01", "2027-03-07")
    fine["date"] = fine["date"].dt.strftime("%d/%m/%Y")
    with pytest.raises(Refused, match="day first or month first.*day_first"):
        counted(fine, "week", ["2027-03-01"])
    assert counted(fine, "week", ["2027-03-01"], time={"day_first": True}) == [7]


def test_timestamps_with_a_zone():
    fine = days("2027-03-01", "2027-03-07")
    fine["date"] = fine["date"].dt.tz_localize("Europe/Berlin")
    assert counted(fine, "week", ["2027-03-01"]) == [7]
    fine["date"] = fine["date"].dt.tz_convert("UTC")
    with pytest.raises(Refused, match="zone"):
        counted(fine, "week", ["2027-03-01"])
    assert counted(fine, "week", ["2027-03-01"], time={"zone": "Europe/Berlin"}) == [7]


def test_one_day_in_two_spellings_is_a_duplicate():
    with pytest.raises(Refused, match="duplicate key.*2027-03-01"):
        counted(pd.DataFrame({"date": ["2027-03-01", "1 Mar 2027"], "units": 1}), "month", ["2027-03"])


def test_a_time_column_under_another_name_must_be_named():
    fine = days("2027-03-01", "2027-03-07", "day")
    with pytest.raises(Refused, match=r"time: \{date: day\}"):
        counted(fine, "week", ["2027-03-01"])
    assert counted(fine, "week", ["2027-03-01"], time={"date": "day"}) == [7]


def test_month_numbers_take_the_year_beside_them():
    coarse = pd.DataFrame({"year": 2027, "month": [1, 2], "units": KEPT})
    result = reconcile({"fine": days("2027-01-01", "2027-02-28"), "coarse": coarse}, fixed={"fine": True})
    assert result.tables["coarse"]["units"].tolist() == pytest.approx([31, 28])


def test_weeks_count_toward_months_by_their_days():
    weekly = pd.DataFrame({"week": pd.date_range("2027-01-25", periods=11, freq="7D"), "units": 7.0})
    assert counted(weekly, "month", ["2027-01", "2027-02", "2027-03", "2027-04"]) == [KEPT, 28, 31, KEPT]


def test_weeks_and_months_are_not_tied_when_days_link_them():
    tables = {
        "weekly": pd.DataFrame({"week": pd.date_range("2027-03-01", periods=5, freq="7D"), "units": 9.0}),
        "monthly": pd.DataFrame({"month": ["2027-03"], "units": 20.0}),
        "daily": days("2027-03-01", "2027-04-04"),
    }
    assert {tie[:2] for tie in reconcile(tables).ties} == {("weekly", "daily"), ("monthly", "daily")}


def test_a_tie_is_kept_where_a_shorter_horizon_breaks_the_chain():
    short, long = days("2027-03-01", "2027-03-02"), days("2027-03-01", "2027-03-04")
    result = reconcile({"short": short, "a": long, "b": long.assign(units=4.0)}, weighting="absolute")
    assert result.tables["b"]["units"].tolist() == pytest.approx([2, 2, 2.5, 2.5])


def test_weeks_from_different_weekdays_are_not_tied_in_silence():
    with pytest.raises(Refused, match="Monday in fine and on Sunday in coarse"):
        counted(pd.DataFrame({"week": ["2027-03-01"], "units": 1}), "week", ["2027-03-07"])


@pytest.mark.parametrize("labels", [["P1", "P2", "P3", "P4"], ["2027-01", "2027-02", "2027-03", "2027-04"]])
def test_a_445_calendar_comes_from_a_lookup(labels):
    dates = pd.date_range("2027-01-04", periods=17 * 7)
    calendar = pd.DataFrame({"date": dates, "month": pd.Series(labels).repeat([28, 28, 35, 28]).to_numpy()})
    lookups = {"lookups": {"date": calendar}}
    assert counted(days("2027-01-04", "2027-04-20"), "month", labels, **lookups) == [28, 28, 35, KEPT]
    assert counted(pd.DataFrame({"week": dates[7::7], "units": 1.0}), "month", labels, **lookups) == [KEPT, 4, 5, 4]
    with pytest.raises(Refused, match="not in .*2027-01-03"):
        counted(days("2027-01-03", "2027-04-20"), "month", labels, **lookups)


@pytest.mark.parametrize(("frequency", "grain"), [("7D", "week"), ("MS", "month")])
def test_dates_that_name_longer_periods_are_not_tied_as_days(frequency, grain):
    with pytest.raises(Refused, match=f"rename: {{date: {grain}}}"):
        labels = pd.date_range("2027-03-01", periods=3, freq=frequency)
        counted(days("2027-03-01", "2027-05-31"), "date", labels, unmatched="skip")
