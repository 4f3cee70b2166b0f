"""`compare` gives what pandas makes of the published rows."""

import json

import numpy as np
import pandas as pd
import pytest

from reconciliation import limits
from reconciliation.release.reading import Opened
from tests.support import cli, released, stores, write_plan

WEEKS = pd.date_range("2027-03-01", periods=8, freq="7D")
GROUPS = {"kite": "Toys", "yoyo": "Toys", "mat": "Rugs"}


def publish(folder, name, weeks=WEEKS, skus=GROUPS, settings=None, **plan):
    """Publish SKUs against groups under a name, and give the SKUs' rows."""
    random = np.random.default_rng(len(name))
    sku = pd.MultiIndex.from_product([list(skus), weeks], names=["SKU", "week"]).to_frame(index=False)
    sku = sku.assign(group=sku["SKU"].map(GROUPS), units=random.uniform(10, 50, len(sku)))
    sku.loc[sku["SKU"] == "mat", "units"] = 0
    group = sku.groupby(["group", "week"], as_index=False)["units"].sum().assign(units=lambda rows: rows["units"] * 1.2)
    plan = write_plan(folder, {"sku": sku, "group": group}, settings, **plan)
    status, said = cli("run", plan, "--out", folder / "out", "--name", name)
    assert status == 0, said
    return released(folder / "out", "sku")


def compared(folder, *arguments, table="sku"):
    status, said = cli("compare", folder / "out", *arguments, "--table", table, "--json")
    assert status == 0, said
    rows, *notes = said.splitlines()
    return pd.DataFrame(json.loads(rows)), notes


def by_day(rows):
    days = pd.concat(rows.assign(day=rows["week"] + pd.Timedelta(days=day)) for day in range(7))
    return days.assign(
        units=days["units"] / 7, month=days["day"].dt.strftime("%Y-%m"), week=days["week"].dt.strftime("%Y-%m-%d")
    )


@pytest.mark.parametrize("whole_units", [False, True])
@pytest.mark.parametrize("by", [["group"], ["group", "month"], ["month", "SKU"], ["SKU", "week", "month"]])
def test_the_totals_are_those_of_the_published_rows(tmp_path, by, whole_units):
    rows = {
        "last week": publish(tmp_path, "last week", output={"whole_units": whole_units}),
        "new": publish(tmp_path, "new", WEEKS + pd.Timedelta(days=7), ["kite", "yoyo"]),
        "more kites": publish(
            tmp_path, "more kites", overrides=[{"table": "sku", "where": {"SKU": "kite"}, "scale": 2}]
        ),
    }
    found, _ = compared(tmp_path, *rows, *(f"--by={column}" for column in by))
    expected = pd.DataFrame({name: by_day(table).groupby(by)["units"].sum() for name, table in rows.items()})
    pd.testing.assert_frame_equal(found, expected.sort_index().reset_index(), check_dtype=False, rtol=1e-12)


@pytest.mark.parametrize("by", ["group", "SKU"])
def test_a_stock_is_not_summed_over_its_weeks(tmp_path, by):
    rows = publish(tmp_path, "stock", settings={"sku": {"over_time": "last"}, "group": {"over_time": "last"}})
    found, _ = compared(tmp_path, "current", "--by", by)
    expected = rows[rows["week"] == WEEKS[-1]].groupby(by)["units"].sum()
    assert found.set_index(by)["current"].to_dict() == pytest.approx(expected.to_dict())


def test_notes_say_where_the_days_differ(tmp_path):
    before = publish(tmp_path, "a")["units"].sum()
    assert compared(tmp_path, "a", "current")[1] == []
    publish(tmp_path, "bb", WEEKS + pd.Timedelta(days=7))
    found, [note] = compared(tmp_path, "previous", "current")
    assert found["previous"].tolist() == pytest.approx([before])
    assert "previous from 2027-03-01 to 2027-04-25; current from 2027-03-08 to 2027-05-02" in note
    assert compared(tmp_path, "a", "bb", "--by", "week")[1] == []
    assert compared(tmp_path, "a", "bb", "--by", "month")[1] == [
        "Note: a covers only part of 2027-04.",
        "Note: bb covers only part of 2027-03, 2027-05.",
    ]


def test_the_text_has_a_column_for_each_release(tmp_path):
    publish(tmp_path, "all")
    total = publish(tmp_path, "toys", skus=["kite", "yoyo"])["units"].sum()
    lines = cli("compare", tmp_path / "out", "all", "toys", "--table", "sku", "--by", "Group")[1].splitlines()
    assert [line.split() for line in lines[:2]] == [["Group", "all", "toys"], ["Rugs", "0", "-"]]
    assert float(lines[2].split()[2]) == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["current", "--table", "skus"], "current: The release has no table skus. Did you mean `sku`?"),
        (["current", "--table", "sku", "--by", "grup"], "cannot be summed by grup. Did you mean `group`?"),
        (["current", "--table", "sku", "--by", "date"], "cannot be summed by date"),
        (["current", "--table", "sku", "--by", "units"], "cannot be summed by units"),
        (["group", "--table", "sku", "--by", "group"], "names a column as well as a release"),
        (["current", "--table", "sku", "--by", "sku", "--by", "week"], "over 20 totals"),
    ],
)
def test_a_mistake_is_named(tmp_path, monkeypatch, arguments, message):
    publish(tmp_path, "group")
    monkeypatch.setattr(limits, "SUMMED_KEYS", 20)
    status, said = cli("compare", tmp_path / "out", *arguments)
    assert status == 2 and message in said


@pytest.mark.parametrize("by", [["store"], ["sku"], ["group"], ["store", "sku"], ["store", "group"]])
def test_a_swept_table_is_summed_by_any_of_its_margins(tmp_path, by):
    keys = pd.MultiIndex.from_product([range(6), range(9), WEEKS[:3]], names=["store", "sku", "week"])
    cells = keys.to_frame(index=False).assign(units=np.random.default_rng(0).uniform(1, 9, len(keys)))
    catalog = pd.DataFrame({"sku": range(9), "group": list("abc") * 3})
    catalog.to_csv(tmp_path / "catalog.csv", index=False)
    tables = {"cells": cells}
    for column in ("store", "sku", "group"):
        totals = cells.merge(catalog).groupby([column, "week"], as_index=False)["units"].sum()
        tables[f"by_{column}"] = totals.assign(units=totals["units"] * 1.1)
    plan = write_plan(tmp_path, tables, lookups=[{"path": "catalog.csv", "key": "sku"}])
    assert cli("run", plan, "--out", tmp_path / "out", limits=stores.SWEPT)[0] == 0
    assert len(Opened(tmp_path / "out").table("cells").coverage.margins) > 1

    found, _ = compared(tmp_path, "current", *(f"--by={column}" for column in by), table="cells")
    rows = released(tmp_path / "out", "cells").merge(catalog).astype(dict.fromkeys(by, str))
    assert found.set_index(by)["current"].to_dict() == pytest.approx(rows.groupby(by)["units"].sum().to_dict())


@pytest.mark.parametrize("by", [["store"], ["store", "sku"]])
def test_a_merged_table_is_summed_like_any_other(tmp_path, by):
    keys = pd.MultiIndex.from_product([range(6), range(9), WEEKS[:3]], names=["store", "sku", "week"])
    random, cells = np.random.default_rng(0), keys.to_frame(index=False)
    tables = {team: cells.assign(units=random.uniform(4, 6, len(cells))) for team in ("sales", "supply")}
    tables["stores"] = tables["sales"].groupby(["store", "week"], as_index=False)["units"].sum()
    assert cli("run", write_plan(tmp_path, tables), "--out", tmp_path / "out", limits=stores.SWEPT)[0] == 0
    assert Opened(tmp_path / "out").table("supply").layout.merged

    found, _ = compared(tmp_path, "current", *(f"--by={column}" for column in by), table="supply")
    rows = released(tmp_path / "out", "supply").astype(dict.fromkeys(by, str))
    assert found.set_index(by)["current"].to_dict() == pytest.approx(rows.groupby(by)["units"].sum().to_dict())
