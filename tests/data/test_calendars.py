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


def test_dates_that_name_weeks_may_have_a_gap_and_tie_to_the_last():
    weeks = pd.DataFrame({"date": ["2027-03-01", "2027-03-08", "2027-03-22", "2027-03-29"], "units": 3.0})
    with pytest.raises(Refused, match="rename: {date: week}"):
        reconcile({"weeks": weeks, "days": days("2027-03-01", "2027-04-04")}, unmatched="zero")
    assert counted(weeks, "week", weeks["date"]) == [3] * 4
    months = pd.DataFrame({"date": ["2027-03-01", "2027-04-01", "2027-05-01"], "units": 3.0})
    assert counted(months, "month", ["2027-03", "2027-04", "2027-05"]) == [3] * 3


def test_closed_days_at_the_ends_leave_a_period_whole():
    fine = days("2027-05-03", "2027-07-30")
    working = fine[fine["date"].dt.day_of_week < 5]
    assert counted(working, "month", ["2027-05", "2027-06", "2027-07"]) == [21, 22, 22]
    assert counted(working[1:-1], "month", ["2027-05", "2027-06", "2027-07"]) == [KEPT, 22, KEPT]
    assert counted(working[:3], "week", ["2027-05-03"]) == [KEPT]


def test_weeks_and_months_agree_beyond_a_short_daily_table():
    tables = {
        "daily": days("2027-03-01", "2027-04-11"),
        "weekly": pd.DataFrame({"week": pd.date_range("2027-03-01", periods=14, freq="7D"), "units": 7.0}),
        "monthly": pd.DataFrame({"month": ["2027-03", "2027-04", "2027-05"], "units": 50.0}),
    }
    result = reconcile(tables, fixed={"daily": True, "weekly": True})
    assert result.tables["monthly"]["units"].tolist() == pytest.approx([31, 30, 31])


def hours(first, last, **zone):
    return pd.DataFrame({"date": pd.date_range(first, last, freq="h", **zone), "units": 1.0})


def test_times_of_day_are_parts_of_their_day():
    labels = ["2027-10-30", "2027-10-31", "2027-11-01"]
    assert counted(hours("2027-10-30", "2027-11-01 23:00"), "date", labels) == [24, 24, 24]
    assert counted(hours("2027-10-30 12:00", "2027-11-01 05:00"), "date", labels) == [KEPT, 24, KEPT]
    berlin = hours("2027-10-30", "2027-11-01 23:00", tz="Europe/Berlin")
    assert counted(berlin, "date", labels) == [24, 25, 24]
    in_utc = hours("2027-10-30", "2027-11-01 23:00", tz="America/Chicago").astype({"date": "datetime64[ns, UTC]"})
    assert counted(in_utc, "date", labels, time={"zone": "America/Chicago"}) == [24, 24, 24]
    with pytest.raises(Refused, match="duplicate key"):
        counted(
            pd.DataFrame({"date": ["2027-03-01 13:00", "2027-03-01 1:00 pm", "2027-03-01"], "units": 1}),
            "week",
            labels[:1],
        )


def test_two_hourly_tables_agree_by_the_hour():
    fine = hours("2027-03-01", "2027-03-02 23:00").assign(units=range(48))
    assert counted(fine, "date", fine["date"]) == list(range(48))


SPLIT = pd.DataFrame({"month": ["2027-03", "2027-03", "2027-04", "2027-04"], "units": [7.0, 3, 4, 7]})
DATED_BY_PART = SPLIT.assign(week=["2027-03-22", "2027-03-29", "2027-04-01", "2027-04-05"])


@pytest.mark.parametrize(
    ("split", "named_by"),
    [
        (DATED_BY_PART, "first"),
        (DATED_BY_PART.drop(columns="month"), "first"),
        (SPLIT.assign(week=["2027-03-22", "2027-03-29", "2027-03-29", "2027-04-05"]), "first"),
        (SPLIT.assign(week=["2027-W12", "2027-W13", "2027-W13", "2027-W14"]), "first"),
        (SPLIT.assign(week=["2027-03-28", "2027-03-31", "2027-04-04", "2027-04-11"]), "last"),
    ],
)
def test_a_week_that_is_cut_at_a_months_end(split, named_by):
    time = {"week_named_by": named_by}
    tables = {"days": days("2027-03-22", "2027-04-11"), "split": split.assign(units=KEPT)}
    result = reconcile(tables, fixed={"days": True}, time=time)
    assert result.tables["split"]["units"].tolist() == pytest.approx([7, 3, 4, 7])
    assert counted(split, "week", ["2027-W12", "2027-W13", "2027-W14"], time=time) == [7, 7, 7]


def year_of(month_of_week):
    daily = days("2027-03-01", "2027-08-29").assign(units=lambda rows: 10.0 + rows.index % 5)
    daily["week"] = daily["date"] - pd.to_timedelta(daily["date"].dt.day_of_week, "D")
    daily["filed"], daily["month"] = month_of_week(daily["week"]), daily["date"].dt.strftime("%Y-%m")
    weekly = daily.groupby(["week", "filed"], as_index=False)["units"].sum().rename(columns={"filed": "month"})
    return daily, weekly


@pytest.mark.parametrize("meant", ["month", "filed"])
def test_a_month_beside_a_week_is_read_as_the_numbers_show(meant):
    daily, weekly = year_of(lambda week: week.dt.strftime("%Y-%m"))
    monthly = daily.groupby(meant)["units"].sum()[:5].rename_axis("month").reset_index()
    tables = {"daily": daily[["date", "units"]], "weekly": weekly, "monthly": monthly}
    assert reconcile(tables).objective == pytest.approx(0, abs=1e-20)
    with pytest.raises(Refused, match=r"do not show which monthly means.*ignore: \[month\].*lookups"):
        reconcile(tables | {"monthly": monthly.assign(units=monthly["units"] * [1, 2, 1, 0.5, 1])})


def test_fiscal_quarters_that_one_table_spells_out_hold_for_all():
    daily = days("2027-04-01", "2028-03-31")
    monthly = daily.groupby(daily["date"].dt.strftime("%Y-%m").rename("month"))["units"].sum().reset_index()[:9]
    monthly["quarter"] = [f"2027-Q{1 + at // 3}" for at in range(9)]
    quarterly = pd.DataFrame({"quarter": [f"2027-Q{number}" for number in (1, 2, 3, 4)], "units": KEPT})
    result = reconcile({"daily": daily, "monthly": monthly, "quarterly": quarterly}, fixed={"daily": True})
    assert result.tables["quarterly"]["units"].tolist() == pytest.approx([91, 92, 92, KEPT])


def test_a_five_week_month_of_which_four_are_seen_stays_untied():
    months = pd.Series([f"P{number}" for number in range(1, 7)])
    weekly = pd.DataFrame({"week": pd.date_range("2027-01-04", periods=26, freq="7D"), "units": 1.0})
    weekly["month"] = months.repeat([4, 4, 5, 4, 4, 5]).to_numpy()
    assert counted(weekly[:-1], "month", [*months, "P7"]) == [4, 4, 5, 4, 4, KEPT, KEPT]


def test_a_period_that_comes_again_each_year_takes_the_year_beside_it():
    weekly = pd.DataFrame({"week": pd.date_range("2027-01-04", periods=58, freq="7D"), "units": 1.0})
    weekly = weekly.assign(year=2027 + weekly.index // 52, month=[f"P{at % 52 // 4 + 1}" for at in weekly.index])
    monthly = weekly[["year", "month"]].drop_duplicates().assign(units=KEPT)
    result = reconcile({"weekly": weekly, "monthly": monthly}, fixed={"weekly": True})
    assert result.tables["monthly"]["units"].tolist() == pytest.approx([4] * 14 + [KEPT])


def test_whole_weeks_make_up_their_quarter_although_its_months_are_linked_in_two_ways():
    daily = days("2027-04-01", "2027-06-10").assign(units=lambda table: 1.0 + table["date"].dt.day_of_week)
    tables = {
        "daily": daily,
        "weekly": pd.DataFrame({"week": pd.date_range("2027-04-01", periods=13, freq="7D"), "units": 28.0}),
        "monthly": pd.DataFrame({"month": ["2027-04", "2027-05", "2027-06"], "units": 120.0}),
        "quarterly": pd.DataFrame({"quarter": ["2027-Q2"], "units": 370.0}),
    }
    totals = [table["units"].sum() for table in reconcile(tables).tables.values()]
    assert totals[1:] == pytest.approx([totals[3]] * 3, rel=1e-9)
