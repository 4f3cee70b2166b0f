"""A table that is swept must give what its classes would."""

import os
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from reconciliation.compute.arrays import grid_index
from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.pipeline import sizes
from reconciliation.pipeline.runs import Run
from reconciliation.solvers.passes.sweep_file import SweepFile
from tests.campaigns import mix
from tests.support import cli, current, manifest, planning, released, run, stores, write_plan
from tests.support.stores import SWEPT

WEEKS = pd.date_range("2027-02-01", periods=13, freq="7D")


def is_swept(out):
    return any(current(out).rglob("cells margin 1.parquet"))


def retail(seed=0):
    """Cells by store, SKU and week, against SKUs by week, stores by day and groups by month."""
    random = np.random.default_rng(seed)
    pairs = pd.MultiIndex.from_product([list("abcdef"), range(100, 124)], names=["store", "sku"]).to_frame(index=False)
    pairs = pairs[(random.random(len(pairs)) < 0.6) | (pairs["store"] == "a")]
    cells = pairs.assign(group="g" + (pairs["sku"] % 3).astype(str)).merge(pd.DataFrame({"week": WEEKS}), how="cross")
    cells["units"] = random.lognormal(1, 1, 24)[cells["sku"] - 100] * random.lognormal(0, 0.3, len(cells))
    days = cells.merge(pd.DataFrame({"day": range(7)}), how="cross")
    days = days.assign(date=days["week"] + pd.to_timedelta(days["day"], "D"), units=days["units"] / 7)
    days["month"] = days["date"].dt.strftime("%Y-%m")
    tables = {"cells": cells}
    for name, keys in {
        "sku": ["group", "sku", "week"],
        "store": ["store", "date"],
        "group": ["group", "month"],
    }.items():
        tables[name] = days.groupby(keys, as_index=False)["units"].sum()
        tables[name]["units"] *= random.lognormal(0, 0.1, len(tables[name]))
    cells.loc[random.random(len(cells)) < 0.1, "units"] = 0
    return tables


def both_ways(folder, tables, settings=None, **plan):
    """Run with sweeps and with classes, and give the exit status and the words of each."""
    results = []
    for name, limits in (("swept", SWEPT), ("classes", DEFAULT_LIMITS)):
        status, said = run(folder / name, tables, settings, limits, **plan)
        results.append((status, said.replace(str(folder / name), "")))
    return results


def assert_same_release(folder, tables, tolerance=1e-7):
    swept, classes = folder / "swept/out", folder / "classes/out"
    assert is_swept(swept) and not is_swept(classes)
    assert manifest(swept)["solver"]["fallbacks"] == 0
    assert manifest(swept)["warnings"] == manifest(classes)["warnings"]
    for name in tables:
        pd.testing.assert_frame_equal(released(swept, name), released(classes, name), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("seed", [*range(30), 101])  # the last needs the fallback
def test_seeded_plans_give_clarabels_answer(seed):
    assert stores.fault_of(seed) is None


def lacking(table, **labels):
    return table[~(table[list(labels)] == pd.Series(labels)).all(axis=1)]


def with_a_total(cells):
    total = cells.groupby(["sku", "group", "week"], as_index=False)["units"].sum().assign(store="Total")
    return pd.concat([cells, total], ignore_index=True)


def season(cells):
    return cells.groupby(["store", "sku", "group"], as_index=False)["units"].sum().eval("units = 1.1 * units")


CHANGES = {
    "plain": lambda tables: {},
    "shuffled": lambda tables: {"cells": tables["cells"].sample(frac=1, random_state=0)},
    "by SKU": lambda tables: {"cells": tables["cells"].sort_values(["sku", "week"])},
    "float32": lambda tables: {"cells": tables["cells"].astype({"units": "float32"})},
    "a SKU without a total": lambda tables: {"sku": lacking(tables["sku"], sku=103)},
    "a SKU without cells": lambda tables: {"cells": lacking(tables["cells"], sku=103)},
    "a store without a total": lambda tables: {"store": lacking(tables["store"], store="c")},
    "a store without cells": lambda tables: {"cells": lacking(tables["cells"], store="c")},
    "cells that end early": lambda tables: {"cells": lacking(tables["cells"], week=WEEKS[-1])},
    "totals in dozens": lambda tables: {"sku": tables["sku"].assign(units=tables["sku"]["units"] / 12)},
    "totals without time": lambda tables: {"season": season(tables["cells"])},
    "totals without time and with a gap": lambda tables: {"season": season(tables["cells"])[1:]},
    "a duplicate": lambda tables: {"cells": pd.concat([tables["cells"], tables["cells"][:1]])},
    "a total among the stores": lambda tables: {"cells": with_a_total(tables["cells"])},
}


@pytest.mark.parametrize("unmatched", ["error", "skip"])
@pytest.mark.parametrize("change", CHANGES)
def test_the_same_numbers_warnings_and_refusals(tmp_path, change, unmatched):
    tables = retail()
    tables |= CHANGES[change](tables)
    swept, classes = both_ways(tmp_path, tables, unmatched=unmatched)
    if swept[0] or classes[0]:
        assert swept == classes
    else:
        assert_same_release(tmp_path, tables)


def test_overrides_on_either_margin_and_across_them(tmp_path):
    overrides = [
        {"table": "cells", "where": {"store": "b", "month": "2027-03"}, "scale": 1.2},
        {"table": "cells", "where": {"sku": [101, 102]}, "at_most": 100},
        {"table": "cells", "where": {"store": "a", "sku": 105}, "total": 77},
    ]
    assert [status for status, _ in both_ways(tmp_path, retail(), overrides=overrides)] == [0, 0]
    assert_same_release(tmp_path, retail())
    cells = released(tmp_path / "swept/out", "cells")
    assert cells.query("store == 'a' and sku == 105")["units"].sum() == pytest.approx(77)


@pytest.mark.parametrize("agree", [None, [["cells", "season"], ["cells", "store"]]])
def test_overrides_beside_a_margin_without_time(tmp_path, agree):
    tables = retail()
    tables = {"cells": tables["cells"], "store": tables["store"], "season": season(tables["cells"])}
    overrides = [{"table": "cells", "where": {"store": "a", "sku": 105, "month": "2027-03"}, "scale": 1.2}]
    assert [status for status, _ in both_ways(tmp_path, tables, overrides=overrides, agree=agree)] == [0, 0]
    assert_same_release(tmp_path, tables)


def test_sales_so_far(tmp_path):
    tables = retail()
    sales = tables["cells"].query("week == @WEEKS[0]").rename(columns={"week": "date"})
    sales = pd.concat([sales.assign(date=day, units=1.0) for day in pd.date_range(WEEKS[0], periods=7)])
    sales.to_parquet(tmp_path / "sales.parquet")
    for name, time in (("cells", "week"), ("sku", "week"), ("store", "date")):
        tables[name] = tables[name][tables[name][time] >= WEEKS[1]]
    actuals = {"path": str(tmp_path / "sales.parquet"), "to_date": True}
    assert [status for status, _ in both_ways(tmp_path, tables, actuals=actuals)] == [0, 0]
    assert_same_release(tmp_path, tables)


def test_many_rows_near_their_bounds_are_solved_by_smoothing(tmp_path):
    tables, smoothings, sweep = retail(), set(), SweepFile.sweep
    tables["cells"] = tables["cells"].eval("least = 0.9 * units").eval("most = 1.1 * units")
    settings = {name: {"importance": 100} for name in tables} | {"cells": {"lower": "least", "upper": "most"}}
    with patch.object(SweepFile, "sweep", lambda *given: smoothings.add(given[3]) or sweep(*given)):
        assert [status for status, _ in both_ways(tmp_path, tables, settings, weighting="absolute")] == [0, 0]
    assert max(smoothings) > 0
    assert_same_release(tmp_path, tables)


@pytest.mark.parametrize("weighting", ["absolute", "square_root"])
def test_skus_that_go_to_zero_under_redundant_ties_take_few_sweeps(tmp_path, weighting):
    tables, sweeps, sweep = stores.shops(30, 300, 4, level=0), [], SweepFile.sweep
    tables["store"]["units"] *= 0.7
    tables["total"] = tables["sku"].groupby("week", as_index=False)["units"].sum()
    agree = [["cells", "sku"], ["cells", "store"], ["sku", "store"], ["sku", "total"], ["store", "total"]]
    settings = {name: {"importance": 100} for name in ("sku", "store")}
    with patch.object(SweepFile, "sweep", lambda *given: sweeps.append(given) or sweep(*given)):
        assert run(tmp_path, tables, settings, stores.LARGE, weighting=weighting, agree=agree)[0] == 0
    assert 0 < len(sweeps) < 70 and (released(tmp_path / "out", "sku")["units"] == 0).sum() > 50


@pytest.mark.parametrize("limits", [SWEPT, DEFAULT_LIMITS])
def test_held_totals_that_differ_are_named_with_their_week(tmp_path, limits):
    cells = retail()["cells"].drop(columns="group")
    tables = {name: cells.groupby([name, "week"], as_index=False)["units"].sum() for name in ("sku", "store")}
    total = cells.query("week == @WEEKS[2]")["units"].sum()
    tables["store"].loc[2, "units"] += 40
    held = {name: {"fixed": True} for name in tables}
    status, said = run(tmp_path, {"cells": cells, **tables}, held, limits, agree=[["cells", "sku"], ["cells", "store"]])
    assert status == 3
    assert "These conflict by 40 units" in said
    assert f"cells = sku for week=2027-02-15: 24 keys, such as sku=100, where sku is held at {total:.1f}" in said
    assert (
        f"cells = store for week=2027-02-15: 6 keys, such as store=a, where store is held at {total + 40:.1f}" in said
    )


def test_any_number_of_threads_and_dask_give_the_same_bits(tmp_path):
    world = stores.draw(5, size=(12, 30, 3))
    one, three = (planning.solved(world, tmp_path / str(n), SWEPT, compute={"threads": n})[2] for n in (1, 3))
    assert is_swept(tmp_path / "1/out")
    on_dask = planning.solved(world, tmp_path / "dask", SWEPT, compute={"dask": mix.cluster().scheduler_address})[2]
    assert one.tobytes() == three.tobytes() == on_dask.tobytes()


def test_an_interrupted_solve_goes_on_with_fewer_sweeps_to_the_same_bits(tmp_path):
    sweeps, sweep, fails_at = [], SweepFile.sweep, None

    def counted(*given):
        sweeps.append(given)
        if len(sweeps) == fails_at:
            raise OSError("the disk has gone")
        return sweep(*given)

    with patch.object(SweepFile, "sweep", counted):
        assert run(tmp_path, retail(), limits=SWEPT)[0] == 0
        in_all = len(sweeps)
        fails_at = 2 * in_all - 1
        started = cli("start", tmp_path / "plan.yaml", "--out", tmp_path / "again")[1].strip()
        assert [cli(stage, started, limits=SWEPT)[0] for stage in ("pull", "constraints", "solve")] == [0, 0, 1]
        assert [cli(stage, started, limits=SWEPT)[0] for stage in ("solve", "validate", "publish")] == [0, 0, 0]
    assert len(sweeps) - fails_at < 0.6 * in_all
    assert released(tmp_path / "again", "cells").equals(released(tmp_path / "out", "cells"))


@pytest.mark.parametrize("column", ["sku", "store"])
def test_validation_sees_a_unit_that_moved_within_one_margin(tmp_path, column):
    started = cli("start", write_plan(tmp_path, retail()), "--out", tmp_path / "again")[1].strip()
    limits = replace(SWEPT, part_rows=10**6)
    assert [cli(stage, started, limits=limits)[0] for stage in ("pull", "constraints", "solve")] == [0, 0, 0]
    [file] = (tmp_path / "again").rglob("tables/cells/*.parquet")
    cells = pd.read_parquet(file)
    large = cells[cells["units"] > 1]
    pair = large[(large[[column, "week"]] == large[[column, "week"]].iloc[0]).all(axis=1)].index[:2]
    cells.loc[pair, "units"] += [1, -1]
    cells.to_parquet(file, index=False)
    status, said = cli("validate", started, limits=limits)
    assert status == 3 and "coherence" in said


def test_explain_and_diff_say_the_same(tmp_path):
    agree = [["cells", "sku"], ["cells", "store"], ["sku", "group"]]  # redundant ties could share a pull in any way
    both_ways(tmp_path, retail(), agree=agree)
    first = {name: current(tmp_path / name / "out") for name in ("swept", "classes")}
    where = ["--where", "store=a", "--where", "sku=104", "--where", "week=2027-03-08"]
    swept, classes = (cli("explain", release, "cells", *where)[1] for release in first.values())
    assert "cells = sku" in swept and "cells = store" in swept
    assert swept == classes
    both_ways(tmp_path, retail(), {"store": {"importance": 50}}, agree=agree)
    for limits in (DEFAULT_LIMITS, replace(DEFAULT_LIMITS, compared_rows=1)):
        status, said = cli("diff", first["swept"], tmp_path / "swept/out", limits=limits)
        assert status == 0 and "cells" in said
        assert cli("diff", first["classes"], tmp_path / "swept/out", limits=limits)[0] == 0


def test_a_store_that_the_other_margin_drags_away_names_that_tie(tmp_path):
    cells = retail()["cells"].drop(columns="group").query("store == 'a' or sku != 100")
    tables = {name: cells.groupby([name, "week"], as_index=False)["units"].sum() for name in ("store", "sku")}
    tables["sku"].loc[tables["sku"]["sku"] == 100, "units"] = 300
    plan = {"agree": [["cells", "store"], ["cells", "sku"]]}
    both_ways(tmp_path, {"cells": cells, **tables}, {"sku": {"fixed": True}}, **plan)
    assert_same_release(tmp_path, tables)
    assert any(
        "The cause is the tie cells = sku" in found["text"] for found in manifest(tmp_path / "swept/out")["warnings"]
    )


def test_a_backtest_gives_the_same_scores(tmp_path):
    tables, scores = retail(), []
    sales = retail(seed=1)["cells"].rename(columns={"week": "date"})
    sales.assign(date=sales["date"] + pd.Timedelta(days=6)).to_parquet(tmp_path / "sales.parquet")
    plan = write_plan(tmp_path, tables, actuals={"path": "sales.parquet"})
    for name, limits in (("swept", SWEPT), ("classes", DEFAULT_LIMITS)):
        assert cli("backtest", plan, "--out", tmp_path / name, "--keep-rows", limits=limits)[0] == 0
        scores.append(pd.read_parquet(tmp_path / name / "scores"))
    assert any((tmp_path / "swept").rglob("cells margin 1.parquet"))
    pd.testing.assert_frame_equal(*scores, rtol=1e-6)


def test_an_instance_gets_memory_for_the_file_of_rows(tmp_path):
    tables, memory = retail(), []
    for name, limits in (("swept", SWEPT), ("classes", DEFAULT_LIMITS)):
        started = cli("start", write_plan(tmp_path, tables), "--out", tmp_path / name)[1].strip()
        assert cli("constraints", started, limits=limits)[0] == 0
        memory.append(sizes.needs(Run.at(started)).memory_bytes)
    assert memory[0] - memory[1] == 16 * len(tables["cells"])


def test_a_damaged_file_of_rows_is_an_error(tmp_path):
    sweep = SweepFile.sweep

    def damaged(file, *given):
        last = file._file_of_block[-1]
        os.pwrite(last, b"\xff\xff", os.fstat(last).st_size - 2)
        return sweep(file, *given)

    with patch.object(SweepFile, "sweep", damaged):
        status, said = run(tmp_path, retail(), limits=SWEPT)
    assert status == 1 and "damaged" in said


@pytest.mark.parametrize("cells", [1, 100])
def test_margins_that_are_too_sparse_for_a_grid_are_hashed(tmp_path, monkeypatch, cells):
    monkeypatch.setattr(grid_index, "_MOST_CELLS", cells)
    assert [status for status, _ in both_ways(tmp_path, retail())] == [0, 0]
    assert_same_release(tmp_path, retail())
