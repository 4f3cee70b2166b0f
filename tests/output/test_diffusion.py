"""Whole units in a table that is swept."""

import numpy as np
import pytest

from reconciliation.api.frames import reconcile_within
from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.output.whole_units import totals
from reconciliation.output.whole_units._paths import Paths
from tests.campaigns import mix
from tests.output.test_whole_units import WHOLE, adds_up, both
from tests.solvers.test_sweeps import is_swept, retail
from tests.support import cli, released, run
from tests.support.stores import LARGE, SWEPT, shops

BY_SKU, BY_STORE = ["sku", "week"], ["store", "week"]


def all_add_up(found):
    return adds_up(found, "cells", "sku", BY_SKU) and adds_up(found, "cells", "store", BY_STORE)


@pytest.mark.parametrize("level", [-3, -1, 3])
@pytest.mark.parametrize(("order", "share_of_chance"), [("store", 0.75), ("sku", 0.75), ("week", 0.9), ("units", 0.9)])
def test_both_ties_hold_unmended_and_series_keep_their_volume(monkeypatch, level, order, share_of_chance):
    monkeypatch.setattr(totals, "Repair", None)
    tables = shops(level=level)
    cells = tables["cells"] = tables["cells"].sort_values(order, kind="stable", ignore_index=True)
    exact, whole = both(tables, LARGE, weighting="proportional")
    assert all_add_up(whole) and whole.warnings == []
    optimum, rounded = exact.tables["cells"]["units"], whole.tables["cells"]["units"]
    errors = (rounded - optimum).groupby([cells["store"], cells["sku"]]).sum()
    assert errors.std() < share_of_chance * np.sqrt((optimum % 1 * (-optimum % 1)).sum() / len(errors))
    is_slow = optimum < optimum.median()
    assert rounded[is_slow].sum() == pytest.approx(optimum[is_slow].sum(), rel=0.15)


@pytest.mark.parametrize("carried", [0.02, 0.1, 1])
@pytest.mark.parametrize("seed", range(3))
def test_totals_that_are_held_on_both_sides_are_met(carried, seed):
    cells = shops(weeks=3, carried=carried, level=1, seed=seed)["cells"]
    sold = cells.assign(units=np.ceil(cells["units"]))
    tables = {"cells": cells} | {
        name: sold.groupby([name, "week"], as_index=False)["units"].sum() for name in ("sku", "store")
    }
    _, whole = both(tables, LARGE, weighting="proportional", fixed={"sku": True, "store": True})
    assert all_add_up(whole) and whole.warnings == []


def test_rows_that_a_fractional_bound_holds_down_are_made_up_for():
    tables = shops(level=2)
    cells = tables["cells"]
    cells["most"] = np.where(cells.index % 4, np.inf, 0.9 * cells["units"])
    swept, classes = (
        reconcile_within(limits, tables, weighting="proportional", upper={"cells": "most"}, **WHOLE)
        for limits in (LARGE, DEFAULT_LIMITS)
    )
    assert (swept.tables["cells"]["units"] <= cells["most"]).all()
    assert swept.warnings == classes.warnings and "missed for 1 of 1,170 keys, by 1 in all" in str(swept.warnings)


def test_a_small_third_margin_and_overrides_are_met():
    tables = shops(level=1)
    cells = tables["cells"] = tables["cells"].assign(channel=lambda rows: (rows["store"] + rows["sku"]) % 3)
    tables = {"channel": cells.groupby("channel", as_index=False)["units"].sum()} | tables
    overrides = [
        {"table": "cells", "where": {"store": [1, 2]}, "at_most": 10_000.5},
        {"table": "cells", "where": {"sku": 5}, "total": 2222},
    ]
    agree = [["cells", "channel"], ["cells", "sku"], ["cells", "store"]]
    _, whole = both(tables, LARGE, weighting="proportional", agree=agree, overrides=overrides)
    assert all_add_up(whole) and adds_up(whole, "cells", "channel", "channel") and whole.warnings == []
    rounded = whole.tables["cells"]
    assert rounded.query("store in [1, 2]")["units"].sum() == 10_000
    assert rounded.query("sku == 5")["units"].sum() == 2222


def test_a_tie_in_revenue_is_kept_nearer_than_chance():
    tables, random = shops(level=1, weeks=4), np.random.default_rng(1)
    cells = tables["cells"] = tables["cells"].assign(price=lambda rows: random.uniform(1, 20, len(rows)))
    tables["finance"] = cells.eval("units = units * price").groupby(BY_STORE, as_index=False)["units"].sum()
    agree = [["cells", "sku"], ["cells", "store"], {"tables": ["cells", "finance"], "factor": {"cells": "price"}}]
    _, whole = both(tables, LARGE, weighting="proportional", agree=agree)
    revenue = whole.tables["cells"].eval("units = units * price").groupby(BY_STORE)["units"].sum()
    by_chance = cells["price"].std() * np.sqrt(len(cells) / len(revenue) / 6)
    assert all_add_up(whole) and (revenue.to_numpy() - whole.tables["finance"]["units"]).std() < 0.7 * by_chance


def test_whole_packs_meet_their_totals():
    tables = shops(level=1, weeks=3)
    tables["cells"]["pack"] = np.array([1, 6, 1, 12])[tables["cells"]["sku"] % 4]
    tables["store"] = (
        tables["cells"].eval("units = 1.1 * units * pack").groupby(BY_STORE, as_index=False)["units"].sum()
    )
    agree = [["cells", "sku"], {"tables": ["cells", "store"], "factor": {"cells": "pack"}}]
    _, whole = both(tables, LARGE, weighting="proportional", agree=agree)
    pieces = whole.tables["cells"].eval("units = units * pack").groupby(BY_STORE)["units"].sum()
    assert adds_up(whole, "cells", "sku", BY_SKU) and pieces.tolist() == whole.tables["store"]["units"].tolist()


def test_any_number_of_threads_and_dask_round_alike(tmp_path):
    computes = {"one": {"threads": 1}, "three": {"threads": 3}, "dask": {"dask": mix.cluster().scheduler_address}}
    for name, compute in computes.items():
        assert run(tmp_path / name, retail(), limits=SWEPT, compute=compute, **WHOLE)[0] == 0
    one, three, on_dask = (released(tmp_path / name / "out", "cells") for name in computes)
    assert is_swept(tmp_path / "one/out") and one.equals(three) and one.equals(on_dask)


def test_a_resumed_run_rounds_alike_or_says_what_it_has_lost(tmp_path):
    assert run(tmp_path, retail(), limits=SWEPT, **WHOLE)[0] == 0
    started = cli("start", tmp_path / "plan.yaml", "--out", tmp_path / "again")[1].strip()
    assert [cli(stage, started, limits=SWEPT)[0] for stage in ("pull", "constraints", "solve")] == [0, 0, 0]
    [bits] = (tmp_path / "again").rglob("rounded/cells/*/0")
    part = min((tmp_path / "again").rglob("tables/cells/*.parquet"))
    part.unlink()
    kept = bits.rename(tmp_path / "kept")
    status, said = cli("solve", started, limits=SWEPT)
    assert status == 3 and "missing or damaged. Delete its run folder" in said
    kept.rename(bits)
    assert [cli(stage, started, limits=SWEPT)[0] for stage in ("solve", "validate", "publish")] == [0, 0, 0]
    assert released(tmp_path / "again", "cells").equals(released(tmp_path / "out", "cells"))


@pytest.mark.parametrize("seed", range(20))
def test_paths_balance_any_flow_that_can_be(seed):
    random = np.random.default_rng(seed)
    nodes, edges = random.integers(2, 60), random.integers(1, 200)
    heads, tails = random.integers(0, nodes, (2, edges), np.int32)
    possible, flows = random.integers(0, 3, (2, edges)).astype(float)

    def balances(flows):
        return np.bincount(heads, flows, nodes) - np.bincount(tails, flows, nodes)

    least, most = balances(possible) + random.integers(0, 2, (2, nodes)) * [[-1], [1]]
    starts = np.arange(edges + 1, dtype=np.int32)
    paths = Paths(heads, tails, flows, balances(flows), starts, starts[1:] % 5, np.ones(edges), np.zeros(5))
    paths.balance(np.zeros(edges), np.full(edges, 2.0), least, most)
    assert (least <= balances(flows)).all() and (balances(flows) <= most).all() and set(flows) <= {0, 1, 2}
