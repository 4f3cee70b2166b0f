"""The period that has begun."""

from pathlib import Path

import pandas as pd
import pytest

from reconciliation import NoResult, Refused, reconcile
from tests.support import cli, manifest, released


def by_day(first, last, units=1.0, groups=("Toys", "Garden")):
    days = pd.DataFrame({"date": pd.date_range(first, last), "units": units})
    return pd.DataFrame({"group": groups}).merge(days, how="cross")


DAILY, SALES = by_day("2027-03-11", "2027-04-30"), by_day("2027-02-20", "2027-03-20", 2.0)
MONTHLY = pd.DataFrame(
    {"group": ["Toys", "Garden"] * 2, "month": ["2027-03"] * 2 + ["2027-04"] * 2, "units": [45.0, 41, 30, 30]}
)


def to_date(sales=SALES, daily=DAILY, **settings):
    return reconcile({"daily": daily, "monthly": MONTHLY}, actuals=sales, **{"fixed": {"monthly": True}} | settings)


def left_of_march(found):
    return found.tables["daily"].query("date < '2027-04'").groupby("group", sort=False)["units"].sum().tolist()


@pytest.mark.parametrize("settings", [{}, {"weighting": "top_down", "fixed": None}, {"method": "dykstra"}])
def test_the_days_left_carry_what_is_not_sold_yet(settings):
    found = to_date(**settings)
    assert left_of_march(found) == pytest.approx([25, 21]) and found.warnings == []
    assert found.notes == ["In daily = monthly, month 2027-03 counts the 40 sold from 2027-03-01 to 2027-03-10."]


def test_other_days_are_not_even_checked():
    broken = SALES.assign(units=SALES["units"].where(SALES["date"].between("2027-03-01", "2027-03-10")))
    assert left_of_march(to_date(broken)) == pytest.approx([25, 21])


@pytest.mark.parametrize(
    ("sales", "reason"),
    [
        (by_day("2027-02-20", "2027-03-09"), "they run from 2027-02-20 to 2027-03-09"),
        (by_day("2027-03-02", "2027-03-20"), "it needs the actuals from 2027-03-01 to 2027-03-10"),
        (by_day("2026-01-01", "2026-01-20"), "they run from 2026-01-01"),
        (SALES.query("group == 'Toys'").drop(columns="group"), "the actuals have no column `group`"),
        (
            SALES[SALES["date"].dt.day_of_week == 0].rename(columns={"date": "week"}),
            "periods do not add up to the days",
        ),
    ],
)
def test_actuals_that_cannot_tell_leave_the_month_untied(sales, reason):
    found = to_date(sales)
    assert left_of_march(found) == [21, 21] and any("stays untied" in note and reason in note for note in found.notes)


def test_a_fiscal_month_counts_the_sales_from_its_own_first_day():
    def filed(rows):
        return rows.assign(month="P" + ((rows["date"] - pd.Timestamp("2027-02-22")).dt.days // 28 + 1).astype(str))

    daily, total = filed(by_day("2027-03-11", "2027-04-18")), filed(by_day("2027-02-22", "2027-04-18", 2.0, ["all"]))
    monthly = MONTHLY.assign(month=["P1", "P1", "P2", "P2"], units=28.0)
    tables, settings = {"daily": daily, "monthly": monthly}, {"actuals": by_day("2027-02-01", "2027-03-10")}
    unknown = reconcile(tables, **settings)
    assert any("P1 has begun, and stays untied: its first day is not known" in note for note in unknown.notes)
    known = reconcile(tables | {"total": total.drop(columns="group")}, **settings)
    assert "In daily = monthly, month P1 counts the 34 sold from 2027-02-22 to 2027-03-10." in known.notes
    assert [unknown.objective, known.objective] == pytest.approx([0, 0], abs=1e-12)


def test_the_sales_of_a_group_that_is_filled_in_do_not_count_twice():
    total = pd.DataFrame({"month": ["2027-03", "2027-04"], "units": [82.0, 60]})
    tables = {"daily": DAILY.query("group == 'Toys'"), "monthly": MONTHLY.replace(45.0, 41.0), "total": total}
    found = reconcile(tables, actuals=SALES, unmatched="skip", agree=[["daily", "monthly"], ["daily", "total"]])
    assert found.objective == pytest.approx(0, abs=1e-12)
    assert any("daily is not tied to total for (month=2027-03)" in note for note in found.notes)


@pytest.mark.parametrize("unmatched", ["refuse", "skip"])
def test_a_group_with_no_days_left_is_named_and_left_untied(unmatched):
    ended = pd.DataFrame({"group": ["Sleds"], "month": "2027-03", "units": 9.0})
    found = reconcile({"daily": DAILY, "monthly": pd.concat([MONTHLY, ended])}, actuals=SALES, unmatched=unmatched)
    assert found.tables["monthly"]["units"].iloc[-1] == 9 and found.warnings == []
    assert "monthly has keys that daily lacks: `group` Sleds (1 key" in found.notes[0]
    assert not any("horizons" in note for note in found.notes)


def test_a_misspelt_label_is_refused_where_only_the_begun_month_is_shared():
    tables = {"daily": by_day("2027-03-11", "2027-03-31"), "monthly": MONTHLY.replace("Garden", "Gárden")}
    with pytest.raises(Refused, match="nearly the same: 'Garden' and 'Gárden'"):
        reconcile(tables, actuals=SALES)


def test_weekly_actuals_serve_where_they_fit():
    weekly = pd.DataFrame({"group": ["Toys", "Garden"], "week": "2027-03-01", "units": [15.0, 17]})
    assert left_of_march(to_date(weekly, by_day("2027-03-08", "2027-04-30"))) == pytest.approx([30, 24])


def test_labels_are_matched_like_those_of_tables():
    assert left_of_march(to_date(SALES.assign(group=SALES["group"].str.upper() + " "))) == pytest.approx([25, 21])
    with pytest.raises(Refused, match="nearly the same: Tóys and Toys"):
        to_date(SALES.replace("Toys", "Tóys"))
    with pytest.raises(Refused, match="match no key of daily = monthly on group"):
        to_date(SALES.replace({"Toys": "10", "Garden": "20"}))


def test_actuals_in_another_unit_are_a_warning_until_they_get_a_factor():
    cents = SALES.assign(units=200.0)
    assert any("with the sales so far" in warning["text"] for warning in to_date(cents, fixed=None).warnings)
    assert left_of_march(to_date({"path": cents, "to_date": True, "factor": 0.01})) == pytest.approx([25, 21])


def test_a_held_month_that_is_sold_out_already_is_a_conflict():
    with pytest.raises(NoResult, match=r"month=2027-03 \(50 sold already\)"):
        to_date(SALES.assign(units=5.0))


def test_the_sample_ties_its_first_month_and_sees_no_later_sale(sample_plan, tmp_path):
    """In a run, and in a backtest's runs. The actuals are pinned, and name the release."""
    source, out = sample_plan.removesuffix("plan.yaml"), tmp_path / "out"
    (tmp_path / "snapshots").symlink_to(f"{source}snapshots")
    (tmp_path / "plan.yaml").write_text(Path(sample_plan).read_text().replace("path: actuals", "path: sales.parquet"))
    sales, snapshot, found = pd.read_parquet(f"{source}actuals"), "2027-02-15", []
    is_later = pd.to_datetime(sales["date"]) > snapshot
    for changed in (False, is_later, ~is_later):
        sales.assign(units=sales["units"] + changed).to_parquet(tmp_path / "sales.parquet")
        assert cli("run", tmp_path / "plan.yaml", "--out", out, "--snapshot", snapshot)[0] == 0
        found.append((manifest(out), released(out, "monthly_sort")))
    first, later, earlier = found
    assert first[0]["warnings"] == [] and "2027-02" not in str([block["untied"] for block in first[0]["blocks"]])
    assert later[1].equals(first[1]) and not earlier[1].equals(first[1])
    assert len({release["id"] for release, _ in found}) == 3


def test_sales_after_the_snapshot_do_not_reach_a_table_that_begins_later(tmp_path):
    (tmp_path / "2027-03-08").mkdir()
    for name, table in {"2027-03-08/daily": DAILY, "2027-03-08/monthly": MONTHLY, "sales": SALES}.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    (tmp_path / "plan.yaml").write_text(
        "tables: {daily: {path: '{snapshot}/daily.parquet'}, monthly: {path: '{snapshot}/monthly.parquet'}}\n"
        "actuals: {path: sales.parquet, to_date: true}"
    )
    assert "as of the snapshot they run from 2027-02-20 to 2027-03-08" in cli("check", tmp_path / "plan.yaml")[1]


def kinds_and_texts(found):
    return [(warning["kind"], warning["text"]) for warning in found.warnings]


def test_days_that_the_actuals_lack_are_not_days_without_sales():
    sales = by_day("2027-02-20", "2027-03-20", 20.0)
    found = to_date(sales[~sales["date"].between("2027-03-04", "2027-03-06")])
    [(kind, text)] = kinds_and_texts(found)
    assert left_of_march(found) == [21, 21] and kind == "gaps" and "2027-03-04 to 2027-03-06" in text


def test_days_that_one_key_lacks_leave_that_key_untied():
    sales = SALES.assign(units=2.1)
    found = to_date(sales[~((sales["group"] == "Toys") & sales["date"].between("2027-03-04", "2027-03-06"))])
    [(kind, text)] = kinds_and_texts(found)
    assert left_of_march(found) == pytest.approx([21, 20]) and kind == "gaps" and "group=Toys" in text


@pytest.mark.parametrize(
    ("sales", "sold"),
    [
        (by_day("2027-02-01", "2027-03-20", 2.1).query("date.dt.day_of_week != 6"), 18.9),  # closed on Sundays
        (SALES[SALES["date"].dt.day % 3 == 1], 8),  # so slow that most days sell nothing
    ],
)
def test_days_on_which_nothing_is_expected_are_no_gap(sales, sold):
    found = to_date(sales, validation={"accept": ["totals_apart"]})
    assert left_of_march(found) == pytest.approx([45 - sold, 41 - sold]) and found.warnings == []


def overridden(where, sales=SALES, **ends):
    override = {"table": "daily", "where": {"group": "Toys", **where}, **ends}
    return reconcile({"daily": DAILY, "copy": DAILY}, actuals=sales, overrides=[override])


@pytest.mark.parametrize(
    ("ends", "left"), [({"total": 50}, 30), ({"at_most": 35}, 15), ({"at_most": 45}, 21), ({"scale": 2}, 42)]
)
def test_the_sales_so_far_count_toward_an_override_of_the_month(ends, left):
    found = overridden({"month": "2027-03"}, **ends)
    assert left_of_march(found) == pytest.approx([left, 21]) and found.warnings == []


def test_the_months_gone_count_toward_a_budget_for_the_year():
    daily = by_day("2027-03-11", "2027-12-31")
    override = {"table": "daily", "where": {"group": "Toys", "year": 2027}, "total": 500}
    sales = by_day("2026-11-01", "2027-03-10", 2.0)
    found = reconcile({"daily": daily, "copy": daily}, actuals=sales, overrides=[override])
    assert found.tables["daily"].query("group == 'Toys'")["units"].sum() == pytest.approx(500 - 2 * 69)
    assert found.warnings == []


def test_an_override_below_what_is_sold_is_refused():
    with pytest.raises(Refused, match="20 were sold from 2027-03-01 to 2027-03-10 already"):
        overridden({"month": "2027-03"}, total=19)


@pytest.mark.parametrize(
    ("sales", "kind", "reason"),
    [
        (None, "periods", "no `to_date: true`"),
        (SALES.query("group == 'Toys'").drop(columns="group"), "periods", "no column `group`"),
        (by_day("2027-03-05", "2027-03-20", 2.0), "gaps", "no rows at all for 2027-03-01 to 2027-03-04"),
    ],
)
def test_an_override_of_days_whose_sales_are_not_known_draws_a_warning(sales, kind, reason):
    [(found_kind, text)] = kinds_and_texts(overridden({"month": "2027-03"}, sales, total=50))
    assert found_kind == kind and reason in text
