"""`fiscal_year_starts`, `week_numbers`, `stamps` and `closed`, and what a run says where one of them is missing."""

import numpy as np
import pandas as pd
import pytest

from reconciliation import Refused, reconcile
from tests.data.test_calendars import KEPT, counted, days
from tests.support import manifest, released, run

APRIL = {"fiscal_year_starts": 4}


def noisy(table, seed=0):
    return table.assign(units=np.random.default_rng(seed).lognormal(4, 0.4, len(table)).round())


def teams(totals, seed=1):
    """Give what another team would say of the same totals."""
    return totals.to_numpy() * np.random.default_rng(seed).normal(1.03, 0.01, len(totals))


def months(first, count):
    return noisy(pd.DataFrame({"month": pd.period_range(first, periods=count, freq="M").astype(str)}))


def by_blocks(table, size):
    return teams(table["units"].groupby(np.arange(len(table)) // size).sum())


@pytest.mark.parametrize(
    ("grain", "labels", "expected"),
    [
        ("year", [2027, 2028, 2029], [KEPT, 366, 365]),
        ("year", ["2027/28", "2028/29"], [366, 365]),
        ("year", ["2027-28", "2028-2029"], [366, 365]),
        ("year", ["FY28", "fy 2029"], [366, 365]),
        ("year", ["2028-03-31", "2029-03-31"], [366, 365]),
        ("quarter", ["2027-Q4", "2028-Q1", "2028-Q2"], [KEPT, 91, 92]),
        ("quarter", ["Q1 FY28", "FY2028 Q2", "2027/28 Q3"], [91, 92, 92]),
        ("month", ["FY28 P01", "FY28 P02"], [30, 31]),
        ("month", ["Jan 2028", "Feb 2028"], [31, 29]),
    ],
)
def test_years_and_quarters_begin_in_the_month_that_the_plan_gives(grain, labels, expected):
    fine = days("2027-03-20", "2029-04-05")
    assert counted(fine, grain, labels, time=APRIL, unmatched="skip") == expected


@pytest.mark.parametrize(
    ("name", "labels", "expected"),
    [("month", ["Apr", "Feb"], [30, 29]), ("month", ["P01", "P11"], [30, 29]), ("Fiscal Period", [1, 11], [30, 29])],
)
def test_a_month_takes_the_fiscal_year_beside_it(name, labels, expected):
    coarse = pd.DataFrame({"year": 2028, name: labels, "units": KEPT})
    tables = {"fine": days("2027-01-01", "2028-12-31"), "coarse": coarse}
    result = reconcile(tables, fixed={"fine": True}, unmatched="skip", time=APRIL | {"month": name})
    assert result.tables["coarse"]["units"].round(6).tolist() == expected


@pytest.mark.parametrize("grain", ["month", "week"])
def test_bare_numbers_beside_a_fiscal_year_are_refused(grain):
    coarse = pd.DataFrame({"year": 2028, grain: [1, 2], "units": KEPT})
    with pytest.raises(Refused, match="could count from January or from that year's start"):
        reconcile({"fine": days("2027-01-01", "2028-12-31"), "coarse": coarse}, time=APRIL)


def test_a_civil_year_column_in_a_finer_table_does_not_undo_the_setting():
    fine = days("2027-04-01", "2028-12-31")
    assert counted(fine.assign(year=fine["date"].dt.year), "year", [2028], time=APRIL) == [366]


def test_each_table_has_its_own_years(tmp_path):
    tables = {
        "budget": "year,units\n2028,24\n",
        "quarters": "quarter,units\n2027-Q2,1\n2027-Q3,2\n2027-Q4,3\n2028-Q1,6\n",
    }
    settings = {"budget": {"time": APRIL, "fixed": True}}
    assert run(tmp_path, tables, settings, weighting="proportional", epsilon=0)[0] == 0
    assert released(tmp_path / "out", "quarters")["units"].tolist() == pytest.approx([2, 4, 6, 12])
    status, text = run(tmp_path, tables, {"budget": {"fiscal_year_starts": 2}})
    assert status == 2 and "years from January, and would be summed by years from February" in text


def test_an_override_and_the_sales_so_far_go_by_fiscal_years():
    tables = {"fine": days("2027-06-01", "2028-03-31"), "coarse": pd.DataFrame({"year": ["2027/28"], "units": [KEPT]})}
    result = reconcile(tables, fixed={"fine": True}, actuals=days("2027-01-01", "2027-05-31"), time=APRIL)
    assert result.tables["coarse"]["units"].tolist() == pytest.approx([366])
    override = {"table": "fine", "where": {"quarter": "FY28 Q4"}, "total": 0}
    fine = reconcile(tables, overrides=[override], time=APRIL).tables["fine"]
    assert (fine["units"] < 1e-9).tolist() == (fine["date"] >= "2028-01-01").tolist()


@pytest.mark.parametrize("unmatched", ["refuse", "zero"])
@pytest.mark.parametrize("labels", [["2027/28"], ["FY28"]])
def test_years_that_name_no_days_are_refused_with_what_dates_them(labels, unmatched):
    with pytest.raises(Refused, match="name no days.*fiscal_year_starts.*calendar") as refusal:
        counted(days("2027-04-01", "2028-03-31"), "year", labels, unmatched=unmatched)
    assert "unmatched" not in str(refusal.value)


@pytest.mark.parametrize(("first", "years", "start"), [("2027-04", [2028, 2029], 4), ("2027-10", [2028], 10)])
def test_a_fiscal_name_and_the_span_show_the_missing_start(first, years, start):
    monthly = months(first, 12 * len(years))
    tables = {"monthly": monthly, "budget": pd.DataFrame({"FY": years, "units": by_blocks(monthly, 12)})}
    with pytest.raises(Refused, match=f"`FY` of budget are read as civil.*Set `fiscal_year_starts: {start}` for"):
        reconcile(tables, time={"year": "FY"})
    assert not reconcile(tables, time={"year": "FY", "fiscal_year_starts": start}).warnings
    reconcile(tables, time={"year": "FY", "fiscal_year_starts": 1})


def test_years_that_are_named_for_their_start_must_be_respelt():
    monthly = months("2027-04", 24)
    budget = pd.DataFrame({"FY": [2027, 2028], "units": by_blocks(monthly, 12)})
    with pytest.raises(Refused, match="write each year as 2027/28"):
        reconcile({"monthly": monthly, "budget": budget}, time={"year": "FY"})


def test_the_numbers_show_fiscal_quarters_under_any_name():
    monthly = months("2027-07", 24)
    labels = [f"{year}-Q{number}" for year in (2028, 2029) for number in (1, 2, 3, 4)]
    with pytest.raises(Refused, match="totals would differ.*Set `fiscal_year_starts: 7`"):
        reconcile({"monthly": monthly, "budget": pd.DataFrame({"quarter": labels, "units": by_blocks(monthly, 3)})})


def test_a_fiscal_name_alone_draws_a_warning_unless_the_spans_are_civil():
    def kinds(first, count):
        budget = pd.DataFrame({"FY": [2028, 2029], "units": 700.0})
        result = reconcile({"monthly": months(first, count), "budget": budget}, time={"year": "FY"})
        return [warning["kind"] for warning in result.warnings]

    assert kinds("2027-08", 21) == ["periods"]
    assert kinds("2028-01", 24) == kinds("2027-08", 17) == []


@pytest.mark.parametrize("seed", range(10))
def test_a_rolling_year_beside_next_years_budget_is_not_taken_for_fiscal(seed):
    truth = noisy(months("2027-10", 15), seed)
    quarters = by_blocks(truth[3:], 3) * np.random.default_rng(seed).normal(1, 0.1, 4)
    budget = pd.DataFrame({"quarter": [f"2028-Q{number}" for number in (1, 2, 3, 4)], "units": quarters})
    assert not reconcile({"monthly": truth[:12], "budget": budget}).warnings


def numbered(fine, weeks, **time):
    coarse = pd.DataFrame(weeks, columns=["year", "week"]).assign(units=KEPT)
    fine = fine.assign(units=fine["date"].dt.day.astype(float))
    return (
        reconcile({"fine": fine, "coarse": coarse}, fixed={"fine": True}, time=time)
        .tables["coarse"]["units"]
        .round(6)
        .tolist()
    )


def test_week_one_holds_new_years_day():
    assert numbered(days("2027-01-03", "2027-01-09"), [(2027, 2)], week_numbers="sunday") == [sum(range(3, 10))]
    assert numbered(days("2027-01-04", "2027-01-10"), [(2027, 2)], week_numbers="monday") == [sum(range(4, 11))]


def test_the_week_that_new_year_cuts_is_two_parts_only_if_the_table_has_both():
    fine = days("2026-12-20", "2027-01-09")
    before, after = sum(range(20, 27)), sum(range(3, 10))
    both = [(2026, 52), (2026, 53), (2027, 1), (2027, 2)]
    assert numbered(fine, both, week_numbers="sunday") == [before, sum(range(27, 32)), 1 + 2, after]
    assert numbered(fine, both[:1] + both[2:], week_numbers="sunday") == [before, sum(range(27, 32)) + 3, after]


@pytest.mark.parametrize("weeks", [{"week": ["2027-W52", "2027-W53"]}, {"year": 2027, "week": [52, 53]}])
def test_a_week_that_iso_lacks_points_to_the_setting(weeks):
    with pytest.raises(Refused, match="week_numbers"):
        reconcile({"fine": days("2027-12-01", "2027-12-31"), "coarse": pd.DataFrame(weeks).assign(units=7.0)})


@pytest.mark.parametrize("more_days", [0, 30])
@pytest.mark.parametrize(
    ("first", "labels", "setting"),
    [
        ("2027-03-01", pd.date_range("2027-03-07", periods=10, freq="7D"), {"week_named_by": "last"}),
        ("2027-02-07", [f"2027-W{week:02}" for week in range(7, 17)], {"week_numbers": "sunday"}),
        ("2027-02-08", [f"2027-W{week:02}" for week in range(7, 17)], {"week_numbers": "monday"}),
    ],
)
def test_weeks_that_are_read_late_are_refused_with_their_setting(first, labels, setting, more_days):
    daily = noisy(pd.DataFrame({"date": pd.date_range(first, periods=70 + more_days)}))
    tables = {"daily": daily, "weekly": pd.DataFrame({"week": labels, "units": by_blocks(daily[:70], 7)})}
    [(name, value)] = setting.items()
    with pytest.raises(Refused, match=f"Set `{name}: {value}` for weekly"):
        reconcile(tables)
    assert not reconcile(tables, time=setting).warnings
    reconcile(tables, time={name: "first" if value == "last" else "iso"})


@pytest.mark.parametrize("seed", range(10))
def test_weeks_that_begin_on_sunday_or_a_week_later_get_no_word(seed):
    daily = noisy(pd.DataFrame({"date": pd.date_range("2027-02-28", periods=78)}), seed)
    error = np.random.default_rng(seed).normal(1, 0.15, 10)
    sundays = pd.DataFrame({"week": daily["date"][:70:7], "units": by_blocks(daily[:70], 7) * error})
    assert not reconcile({"daily": daily[2:], "weekly": sundays}).warnings
    later = pd.DataFrame(
        {"week": [f"2027-W{week}" for week in range(10, 20)], "units": by_blocks(daily[8:], 7) * error}
    )
    assert not reconcile({"daily": daily[1:71], "weekly": later}).warnings


def test_a_column_called_week_ending_is_refused_unless_both_tables_have_it():
    weekly = pd.DataFrame({"Week Ending": pd.date_range("2027-03-07", periods=4, freq="7D"), "units": 7.0})
    with pytest.raises(Refused, match="called `Week Ending`.*`week_named_by: last`"):
        reconcile({"daily": days("2027-02-01", "2027-05-01"), "weekly": weekly}, time={"week": "Week Ending"})
    assert not reconcile({"one": weekly, "other": weekly}, time={"week": "Week Ending"}).warnings


def times(first, count, step, name="date"):
    return pd.DataFrame({name: pd.date_range(first, periods=count, freq=step), "units": np.arange(count, dtype=float)})


def summed(fine, coarse, **settings):
    result = reconcile({"fine": fine, "coarse": coarse.assign(units=KEPT)}, fixed={"fine": True}, **settings)
    return result.tables["coarse"]["units"].round(6).tolist()


def test_shorter_intervals_add_up_to_longer_ones():
    hours = times("2027-03-01 08:00", 3, "h")
    assert summed(times("2027-03-01 08:00", 12, "15min"), hours) == [6, 22, 38]
    assert summed(times("2027-03-01 08:30", 10, "15min"), hours) == [KEPT, 14, 30]
    shifts = times("2027-03-01 06:00", 6, "8h")
    found = summed(times("2027-03-01", 48, "h"), shifts, validation={"accept": "periods"}, unmatched="skip")
    assert found[3:] == [sum(range(30, 38)), sum(range(38, 46)), KEPT]


def test_three_grains_within_a_day_all_agree():
    steps = {"10min": 288, "h": 48, "2h": 24}
    result = reconcile({step: noisy(times("2027-03-01", count, step)) for step, count in steps.items()})
    sums = [table["units"].to_numpy().reshape(24, -1).sum(axis=1) for table in result.tables.values()]
    assert sums[0] == pytest.approx(sums[1]) and sums[1] == pytest.approx(sums[2])


def test_times_that_do_not_add_up_are_tied_by_day_with_a_note():
    result = reconcile({"one": times("2027-03-01", 72, "40min"), "other": times("2027-03-01", 48, "h")})
    assert any("tied by whole days" in note for note in result.notes)


def test_times_that_end_their_interval():
    ends, daily = times("2027-03-01 12:00", 4, "12h"), days("2027-03-01", "2027-03-02")
    with pytest.raises(Refused, match="seem to end their intervals.*midnight.*one interval late.*`stamps: end`"):
        summed(ends, daily)
    assert summed(ends, daily, time={"stamps": "end"}) == [0 + 1, 2 + 3]
    as_24 = ends.assign(date=["2027-03-01 12:00", "2027-03-01 24:00", "2027-03-02 12:00", "2027-03-02 24:00"])
    assert summed(as_24, daily) == [0 + 1, 2 + 3]
    assert summed(as_24, times("2027-03-01", 4, "12h")) == [0, 1, 2, 3]
    assert summed(times("2027-03-01", 5, "12h"), daily) == [0 + 1, 2 + 3]  # a range with both its ends


def test_the_actuals_have_their_own_stamps():
    tables = {"fine": days("2027-03-03", "2027-03-07"), "coarse": pd.DataFrame({"week": ["2027-03-01"], "units": KEPT})}
    sales = {"path": times("2027-03-01 12:00", 4, "12h"), "to_date": True}
    result = reconcile(tables, fixed={"fine": True}, actuals=sales | {"stamps": "end"})
    assert result.tables["coarse"]["units"].tolist() == pytest.approx([5 + 6])
    with pytest.raises(Refused, match="of actuals seem to end"):
        reconcile(tables, actuals=sales)


@pytest.mark.parametrize(("first", "stamps"), [("2027-11-06 00:00", "start"), ("2027-11-06 01:00", "end")])
def test_the_hour_that_comes_twice_is_no_duplicate(first, stamps):
    hours = pd.date_range(first, periods=49, freq="h", tz="America/Chicago").tz_localize(None)
    fine = pd.concat(pd.DataFrame({"site": site, "date": hours, "units": 1.0}) for site in "ab")
    daily, time = days("2027-11-06", "2027-11-07"), {"zone": "America/Chicago", "stamps": stamps}
    assert summed(fine, daily, time=time) == [48, 50]
    with pytest.raises(Refused, match="2 duplicate keys.*clocks go back"):
        summed(fine, daily, time={"stamps": stamps})
    for extra in (fine[fine["date"] == "2027-11-07 01:00"][:1], fine[5:6]):
        with pytest.raises(Refused, match="1 duplicate key"):
            summed(pd.concat([fine, extra]), daily, time=time)


SHUTDOWN = [str(day.date()) for day in pd.date_range("2027-12-24", "2028-01-02")]


def open_days(first, last):
    table = days(first, last)
    return table[~table["date"].astype(str).isin(SHUTDOWN)]


def test_closed_days_are_no_gap_and_have_no_demand(tmp_path):
    fine, time = open_days("2027-12-01", "2028-01-31"), {"closed": SHUTDOWN}
    tables = {"fine": fine, "coarse": "month,units\n2027-12,23\n2028-01,29\n"}
    assert "time: {closed: [...]}" in run(tmp_path, tables)[1]
    assert run(tmp_path, tables, {"fine": time})[0] == 0 and not manifest(tmp_path / "out")["warnings"]
    weeks = ["2027-12-20", "2027-12-27", "2028-01-03"]
    assert counted(open_days("2027-12-20", "2028-01-09"), "week", weeks, time=time) == [4, 0, 7]


def test_closed_days_make_no_period_partial_and_are_not_missed_in_the_actuals():
    time = {"closed": SHUTDOWN}
    assert counted(open_days("2027-12-01", "2027-12-31"), "month", ["2027-12"]) == [KEPT]
    assert counted(open_days("2027-12-01", "2027-12-31"), "month", ["2027-12"], time=time) == [23]
    sales = open_days("2027-12-01", "2028-01-10").assign(units=10.0)
    assert counted(days("2028-01-11", "2028-01-31"), "month", ["2028-01"], actuals=sales, time=time) == [80 + 21]


def test_two_years_that_span_just_the_months_and_fit_them_draw_a_warning():
    fine = months("2027-04", 24).assign(units=1000 + 20.0 * np.arange(24))
    coarse = pd.DataFrame({"year": [2028, 2029], "units": by_blocks(fine, 12)})
    (warning,) = reconcile({"fine": fine, "coarse": coarse}).warnings
    assert "Set `fiscal_year_starts: 4` for coarse" in warning["text"]


def test_a_lookup_has_fiscal_quarters_of_its_own(tmp_path):
    (tmp_path / "prices.csv").write_text("sku,quarter,price\na,2028-Q1,2\na,2028-Q2,3\n")
    tables = {"fine": "sku,month,units\na,2027-06,10\na,2027-07,10\n", "money": "month,units\n2027-06,21\n2027-07,31\n"}
    agree, held = [{"tables": ["fine", "money"], "factor": {"fine": "price"}}], {"fine": {"fixed": True}}
    lookup = {"path": "prices.csv", "key": ["sku", "quarter"]}
    status, text = run(tmp_path, tables, held, agree=agree, lookups=[lookup])
    assert status == 2 and "`fiscal_year_starts`" in text
    assert run(tmp_path, tables, held, agree=agree, lookups=[lookup | APRIL])[0] == 0
    assert released(tmp_path / "out", "money")["units"].tolist() == pytest.approx([20, 30])


def test_hours_that_end_the_quarters_of_a_shops_day_are_refused_with_their_setting():
    def shop_days(first, last, step):
        times = pd.date_range("2027-03-01", "2027-03-03", freq=step).to_series().between_time(first, last)
        return pd.DataFrame({"date": times.to_numpy(), "units": pd.Timedelta(step).seconds / 900})

    quarters = shop_days("08:00", "17:45", "15min")
    with pytest.raises(Refused, match="Set `stamps: end` for hours"):
        reconcile({"quarters": quarters, "hours": shop_days("09:00", "18:00", "1h")})
    assert reconcile({"quarters": quarters, "hours": shop_days("08:00", "17:00", "1h")}).objective == 0
