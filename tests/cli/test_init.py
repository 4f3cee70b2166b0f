import datetime as dt
import os
import pty
import subprocess
import sys
from pathlib import Path

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reconciliation.cli.init.drafting import draft_plan
from reconciliation.errors import Refused
from reconciliation.plan import load_plan
from tests.sources.reading import workbook
from tests.support import cli, manifest


def planned(folder, files, paths=None):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), folder / name)
        else:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    path = folder / "plans" / "plan.yaml"
    path.parent.mkdir(exist_ok=True)
    text = draft_plan([str(folder / name) for name in paths or files], str(path))
    assert str(folder) not in text
    path.write_text(text)
    return load_plan(path)


def test_values_wide_tables_catalogs_and_renames_are_guessed(tmp_path):
    months = [dt.date(2027, 1, 1), dt.date(2027, 2, 1)]
    plan = planned(
        tmp_path,
        {
            "sku.parquet": {"units": [1.5, 2.0], "sku": [7, 8], "month": ["2027-01", "2027-02"], "rank": [1, 2]},
            "groups.csv": "Forecast\n\ngroup;month;Qty\nToys;2027-01;1,5\nPool;2027-02;2\n",
            "finance.xlsx": workbook([["product group", *months, "Total"], ["Toys", 1, 2, 3], ["Pool", 3, 4, 7]]),
            "items.csv": "group,sku\nToys,7\nToys,8\nPool,9\n",
            "actuals.csv": "sku,month,units\n7,2026-12,3\n",
        },
    )
    assert (plan.value, list(plan.tables)) == ("units", ["sku", "groups", "finance"])
    assert plan.tables["sku"].path == str(tmp_path / "sku.parquet")
    assert plan.tables["groups"].value == "Qty"
    assert (plan.tables["finance"].wide, plan.tables["finance"].rename) == ("month", {"product group": "group"})
    assert [(lookup.key, lookup.path) for lookup in plan.lookups] == [("sku", str(tmp_path / "items.csv"))]
    assert plan.actuals.path == str(tmp_path / "actuals.csv")


def test_folders_of_snapshots_tables_and_parts(tmp_path):
    files = {
        f"data/{date}/{name}": content
        for date in ("2027-01-04", "2027-01-11")
        for name, content in {
            "sku/group=Toys/part.parquet": {"sku": ["a"], "units": [1.0]},
            "store/part-0.csv": "store,units\n1,2\n",
            "store/part-1.csv": "store,units\n2,2\n",
            "store/_SUCCESS": "",
            "group.csv": "group,units\nToys,3\n",
        }.items()
    }
    plan = planned(tmp_path, files, ["data"])
    paths = {name: table.path.removeprefix(f"{tmp_path}/data/") for name, table in plan.tables.items()}
    assert paths == {"group": "{snapshot}/group.csv", "sku": "{snapshot}/sku", "store": "{snapshot}/store"}


@pytest.mark.parametrize("odd", ["null", "a: b #c", "{x}, [y]", 'it\'s "q" \\', "- é\u2028*", "007", "two\nlines 😀"])
def test_any_name_survives_yaml(tmp_path, odd):
    files = {f"{odd}.parquet": {"g": ["a"], odd: [1.5]}, f"b/{odd}.parquet": {odd + "x": ["a"], odd: [1.5]}}
    plan = planned(tmp_path, files)
    assert plan.value == odd
    assert [table.path for table in plan.tables.values()] == [str(tmp_path / name) for name in files]


def test_what_is_no_table_is_refused(tmp_path):
    pdf = b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n1 0 obj\nstream\nx\x9c\x00\x01\x02\x00\x81\x8d\nendstream"
    with pytest.raises(Refused, match="(?s)no tables at .*absent.*in a format that is not read"):
        planned(tmp_path, {"notes.pdf": pdf}, ["absent", "notes.pdf"])
    with pytest.raises(Refused, match="has a column of forecasts"):
        planned(tmp_path, {"items.csv": "sku,group\na,Toys\n"})


WEEKS = ["2027-03-01", "2027-03-08", "2027-03-15"]
TOTALS = "week,units\n" + "".join(f"{week},{units}\n" for week, units in zip(WEEKS, [210, 190, 205]))


def export(time, label, **measures):
    """Two items by week. Each measure is so many times the true units."""
    units = [120.0, 111.0, 131.0, 83.0, 77.0, 69.0]
    columns = {name: [times * quantity for quantity in units] for name, times in measures.items()}
    return pd.DataFrame({label: ["a"] * 3 + ["b"] * 3, time: WEEKS * 2, **columns}).to_csv(index=False)


def measures(*names):
    return {name: 1 + position / 64 for position, name in enumerate(names)}


BANDS = {
    "yhat": ["yhat_lower", "yhat_upper"],
    "p50": ["p10", "p90"],
    "mean": ["0.1", "0.5", "0.9"],
    "0.5": ["0.1", "0.9"],
    "AutoETS": ["AutoETS-lo-80", "AutoETS-hi-80"],
    "SeasonalNaive": ["SeasonalNaive-hi-95"],
    "forecast_value": ["prediction_interval_upper_bound"],
}
EXPORTS = {
    "yhat": export(
        "ds", "sku", **measures("trend", "yhat_lower", "yhat_upper", "weekly", "additive_terms", "yhat", "cap")
    ),
    "Fcst Qty": export(
        "Week Start", "Material", **{"Fcst Qty": 1, "Unit Price": 1.01, "Case Pack": 1, "Value EUR": 1.2}
    ),
    "p50": export("date", "item_id", **measures("p10", "p50", "p90")),
    "mean": export("timestamp", "item_id", **measures("0.1", "0.5", "mean", "0.9")),
    "0.5": export("timestamp", "item_id", **measures("0.1", "0.5", "0.9")),
    "AutoETS": export("ds", "unique_id", **measures("AutoETS-lo-80", "AutoETS", "AutoETS-hi-80", "y")),
    "SeasonalNaive": export("ds", "unique_id", **measures("SeasonalNaive", "SeasonalNaive-hi-95")),
    "Budget Units": export("week", "sku", **measures("Budget Units", "LY Units", "Units vs LY", "Actual Units")),
    "Units 2027": export("week", "sku", **measures("Units 2027", "Units 2026")),
    "Eaches": export("week", "sku", **{"Forecast Cases": 1 / 12, "Eaches": 1, "Forecast Pallets": 1 / 400}),
    "Alpha": export("week", "sku", Alpha=1, Beta=30),
    "Menge": export("Kalenderwoche", "Artikel", **measures("Menge", "Menge Vorjahr", "Umsatz", "Stückpreis")),
    "forecast_value": export(
        "forecast_timestamp", "sku", **measures("forecast_value", "standard_error", "prediction_interval_upper_bound")
    ),
}


def init(folder, content, *options):
    (folder / "fine.csv").write_text(content)
    (folder / "totals.csv").write_text(TOTALS)
    return cli("init", folder / "fine.csv", folder / "totals.csv", "--out", folder / "plan.yaml", *options)


@pytest.mark.parametrize("value", EXPORTS)
def test_the_usual_exports_give_a_plan_that_ties_their_forecast_by_week(tmp_path, value):
    status, text = init(tmp_path, EXPORTS[value])
    assert status == 0 and "3 constraints" in text and "ready to reconcile." in text, text
    plan = load_plan(tmp_path / "plan.yaml")
    assert plan.value_of(plan.tables["fine"]) == value
    table = plan.tables["fine"]
    assert {value, *table.ignore, *table.band} == set(EXPORTS[value].splitlines()[0].split(",")[2:])
    assert table.band == BANDS.get(value, [])


MODELS = export("ds", "unique_id", **measures("AutoARIMA", "AutoETS", "HistoricAverage", "AutoETS-lo-80"))


def test_where_only_the_user_knows_init_names_the_candidates(tmp_path):
    status, text = init(tmp_path, MODELS)
    assert status == 2 and "AutoARIMA, AutoETS, HistoricAverage. " in text and not (tmp_path / "plan.yaml").exists()
    assert "Did you mean" in init(tmp_path, MODELS, "--value", "AutoETZ")[1]
    assert init(tmp_path, MODELS, "--value", "autoets")[0] == 0
    assert load_plan(tmp_path / "plan.yaml").value == "AutoETS"


def test_at_a_terminal_init_asks(tmp_path):
    init(tmp_path, MODELS)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"9\n3\n")
    command = [Path(sys.executable).with_name("reconcile"), "init", "fine.csv", "totals.csv"]
    done = subprocess.run(command, stdin=terminal, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    os.close(keyboard)
    os.close(terminal)
    assert done.returncode == 0 and "none of them" in done.stdout, done.stdout + done.stderr
    assert load_plan(tmp_path / "plan.yaml").value == "HistoricAverage"


def test_init_ends_with_what_check_finds(tmp_path):
    status, text = init(tmp_path, EXPORTS["p50"] + EXPORTS["p50"].splitlines()[1])
    assert status == 2 and "Wrote" in text and "duplicate key" in text, text


def test_numeric_keys_are_labels_and_a_price_list_is_a_catalog(tmp_path):
    files = {
        "erp.csv": "Material,Month,Qty,Lane\n400117,2027-03,5,1\n400117,2027-03,6,2\n400254,2027-03,7,1\n",
        "items.csv": "Item,month,units\n400117,2027-03,12\n400254,2027-03,7\n",
        "prices.csv": "Material,Unit Price,Case Pack\n400117,2.5,6\n400254,4,12\n",
    }
    plan = planned(tmp_path, files)
    assert (plan.tables["erp"].ignore, plan.tables["items"].rename) == ([], {"Item": "Material"})
    assert (list(plan.tables), plan.lookups) == (["erp", "items"], [])
    assert "#   - key: Material" in (tmp_path / "plans/plan.yaml").read_text()


@pytest.mark.parametrize(
    ("header", "grain"),
    [
        ("sku,2027-03,2027-04", "month"),
        ("sku,2027-W03,2027-W04", "week"),
        ("sku,202712,202713", "week"),
        ("sku,FY27 P01,FY27 P02", "month"),
        (",2027,\nsku,Mar,Apr", "month"),
        ("sku,CY2027,CY2028", "year"),
    ],
)
def test_the_grain_of_a_wide_table(tmp_path, header, grain):
    assert planned(tmp_path, {"wide.csv": f"{header}\na,100,200\n"}).tables["wide"].wide == grain


def test_a_delta_table_is_read_by_its_log(tmp_path):
    for value in ("old", "Qty"):
        table = pa.table({"group": ["A"], value: [1.5]})
        deltalake.write_deltalake(tmp_path / "in/sku", table, mode="overwrite", schema_mode="overwrite")
    plan = planned(tmp_path, {"in/total.csv": "Qty\n2\n"}, ["in"])
    assert (list(plan.tables), plan.value, plan.tables["sku"].ignore) == (["sku", "total"], "Qty", [])


def test_a_column_that_nobody_filled_in_is_ignored(tmp_path):
    assert planned(tmp_path, {"a.csv": "sku,Override,units\na,,1\nb,,2\n"}).tables["a"].ignore == ["Override"]


@pytest.mark.parametrize(("week", "is_actuals"), [("2027-02-22", True), ("2027-03-01", False)])
def test_sales_are_actuals_only_if_they_lie_in_the_past(tmp_path, week, is_actuals):
    plan = planned(
        tmp_path, {"demand.csv": "sku,week,units\na,2027-03-01,5\n", "sales.csv": f"sku,week,units\na,{week},4\n"}
    )
    assert (plan.actuals is not None, "sales" not in plan.tables) == (is_actuals, is_actuals)


def checked(folder, files):
    """Give the plan that init writes, which must pass its own check."""
    plan = planned(folder, files)
    status, text = cli("check", folder / "plans/plan.yaml")
    assert status == 0, text
    return plan


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def test_origin_is_not_renamed_to_destination(tmp_path):
    places = ["North", "South"]
    files = {
        "out.csv": csv(origin=places, units=[3, 7]),
        "in.csv": csv(destination=places, units=[4, 6]),
        "flows.csv": csv(origin=sorted(places * 2), destination=places * 2, units=[1, 2, 3, 4]),
    }
    assert not any(table.rename for table in checked(tmp_path, files).tables.values())


@pytest.mark.parametrize(("dates", "grain"), [("11/06 11/07 11/08", "date"), ("01/06 01/07 01/08", "month")])
def test_a_few_days_are_not_taken_for_months(tmp_path, dates, grain):
    table = csv(Delivery=[f"{date}/2027" for date in dates.split()], units=5)
    assert getattr(planned(tmp_path, {"load.csv": table}).time, grain) == ["Delivery"]


def test_a_catalog_that_no_tie_needs_is_left_out(tmp_path):
    files = {
        "sku.csv": csv(sku=["a", "b"], units=2),
        "all.csv": csv(units=[4]),
        "items.csv": csv(sku=["a", "b"], colour="red"),
    }
    assert checked(tmp_path, files).lookups == []


@pytest.mark.parametrize(
    ("rows", "ties"),
    [
        ("place,units\nUS,104\nOhio,20\nUtah,50\nIowa,30\n", 1),
        ("fips,name,units\nUS,Nation,104\n39,Ohio,20\n49,Utah,50\n19,Iowa,30\n", 1),
        ("region,store,units\n,,10\nN,,6\nS,,5\nN,a,2\nN,b,3\nS,c,5\n", 2),
        ("sku,zone,units\nAll,All,10\nAll,N,6\nAll,S,5\na,All,3\nb,All,8\na,N,1\na,S,2\nb,N,4\nb,S,3\n", 3),
        ("level,name,units\nnation,US,10\nregion,N,6\nregion,S,5\nstate,a,2\nstate,b,4\nstate,c,5\n", 2),
        (
            "place,quantile,units\n"
            + "".join(f"US,{q},{10 * q}\na,{q},{2 * q}\nb,{q},{3 * q}\nc,{q},{4 * q}\n" for q in (0.1, 0.5, 0.9)),
            1,
        ),
    ],
)
def test_one_file_with_all_levels_becomes_a_table_for_each(tmp_path, rows, ties):
    checked(tmp_path, {"all.csv": rows})
    assert cli("run", tmp_path / "plans/plan.yaml", "--out", tmp_path / "out")[0] == 0
    assert len(manifest(tmp_path / "out")["blocks"]) >= ties
    totals = [table["total"] for table in manifest(tmp_path / "out")["tables"].values()]
    assert totals == pytest.approx([totals[0]] * len(totals))


@pytest.mark.parametrize(
    ("other", "name"), [(csv(Zone=["North", "South"], units=[30, 70]), "Zone"), (csv(units=[100]), "series")]
)
def test_a_column_for_each_zone_is_stacked(tmp_path, other, name):
    files = {"zones.csv": csv(sku=["a", "b"], North=[10, 20], South=[30, 40], Total=[40, 60]), "other.csv": other}
    assert checked(tmp_path, files).tables["zones"].stack == {name: ["North", "South"]}


@pytest.mark.parametrize(("second_sku", "sheet"), [("b", ["A", "B"]), ("a", "A")])
def test_sheets_with_different_rows_are_listed(tmp_path, second_sku, sheet):
    book = workbook([], A=[["sku", "units"], ["a", 5]], B=[["sku", "units"], [second_sku, 1]])
    assert checked(tmp_path, {"book.xlsx": book, "all.csv": csv(units=[6])}).tables["book"].sheet == sheet


@pytest.mark.parametrize(
    ("other", "column"), [(csv(channel=["Retail", "Online"], units=[5, 1]), "channel"), (csv(units=[6]), "part")]
)
def test_the_titles_of_sheets_with_the_same_keys_become_labels(tmp_path, other, column):
    book = workbook([], Retail=[["sku", "units"], ["a", 5]], Online=[["sku", "units"], ["a", 1]])
    table = checked(tmp_path, {"book.xlsx": book, "other.csv": other}).tables["book"]
    assert (table.sheet, table.rename) == (["Retail", "Online"], {"sheet": column})


def daily(first, days):
    return csv(date=pd.date_range(first, periods=days), units=1)


@pytest.mark.parametrize(
    ("table", "other", "settings"),
    [
        (csv(week=["2027-03-07", "2027-03-14"], units=7), daily("2027-03-01", 14), {"week_named_by": "last"}),
        (csv(week=["2027-03-07", "2027-03-14"], units=7), daily("2027-03-07", 14), {}),
        (csv(year=2027, week=[7, 8], units=7), daily("2027-02-07", 14), {"week_numbers": "sunday"}),
        (csv(FY=[2028], units=366), daily("2027-04-01", 366), {"fiscal_year_starts": 4}),
        (csv(year=["2027/28"], units=366), daily("2027-07-01", 366), {"fiscal_year_starts": 7}),
        (
            csv(date=pd.date_range("2027-03-01 12:00", periods=4, freq="12h"), units=0.5),
            daily("2027-03-01", 2),
            {"stamps": "end"},
        ),
        (
            csv(date=pd.date_range("2027-12-01", "2027-12-31").delete([23, 24, 25]), units=1),
            csv(month=["2027-12"], units=28),
            {"closed": [dt.date(2027, 12, day) for day in (24, 25, 26)]},
        ),
    ],
    ids=range(7),
)
def test_time_settings_are_written_where_names_or_spans_show_them(tmp_path, table, other, settings):
    plan = checked(tmp_path, {"table.csv": table, "other.csv": other})
    assert (plan.tables["table"].time_settings, plan.tables["other"].time_settings) == (settings, {})


def test_codes_above_a_total_row_stay_labels(tmp_path):
    rows = "AgentID,Jan-27,Feb-27\n311,1,2\n348,4,5\nGrand Total,5,7\n"
    assert planned(tmp_path, {"budget.csv": rows, "all.csv": csv(units=[12])}).tables["budget"].ignore == []
