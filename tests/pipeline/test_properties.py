"""What holds for any tables, through the whole engine."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from reconciliation import Refused, load_constraints, reconcile
from reconciliation.api.frames import reconcile_within
from tests.support import SMALL, cli, manifest, released, run, write_plan
from tests.support.tables import PAIR, optimum, retail, stacked

IMPORTANCE = {"group": 100, "store": 1000}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weighting", ["relative", "proportional", "absolute"])
def test_streamed_bins_reach_the_optimum(weighting, seed):
    tables = retail(seed)
    epsilon = {"epsilon": 0.5} if weighting == "proportional" else {}
    result = reconcile_within(SMALL, tables, importance=IMPORTANCE, weighting=weighting, **epsilon)
    assert stacked(result.tables) == pytest.approx(optimum(tables, IMPORTANCE, weighting), abs=2e-6)
    assert stacked(result.tables).min() == 0
    assert result.checks["coherence"] < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_tables_and_the_threads_do_not_matter(seed):
    tables = retail(seed)
    expected = reconcile(tables, importance=IMPORTANCE, compute={"threads": 1}).tables
    shuffled = {name: tables[name].sample(frac=1, random_state=seed) for name in reversed(tables)}
    for name, table in reconcile_within(SMALL, shuffled, importance=IMPORTANCE, compute={"threads": 3}).tables.items():
        pd.testing.assert_frame_equal(table.sort_index(), expected[name], rtol=1e-9, atol=1e-9)


def test_files_partitions_and_their_order_do_not_matter(tmp_path):
    tables = retail(5)
    expected = reconcile_within(SMALL, tables).tables["sku"].set_index(["sku", "store"])["units"]
    plan = write_plan(tmp_path, tables, {"sku": {"path": "sku"}})
    for number, ((store, _), rows) in enumerate(tables["sku"].groupby(["store", tables["sku"]["sku"] // 40])):
        (folder := tmp_path / "sku" / f"store={store}").mkdir(parents=True, exist_ok=True)
        rows = rows.drop(columns="store").astype({"sku": ["int32", "int64", "str"][number % 3]})
        rows[rows.columns[:: 1 if number % 2 else -1]].to_parquet(folder / f"{99 - number}.parquet")
    (tmp_path / "sku" / "_SUCCESS").touch()
    (tmp_path / "sku" / ".hidden.crc").write_text("x")
    assert cli("run", plan, "--out", tmp_path / "out", limits=SMALL)[0] == 0
    found = released(tmp_path / "out", "sku").astype({"sku": int}).set_index(["sku", "store"])["units"]
    assert found[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-9)


def test_coherent_tables_come_back_unchanged():
    once = reconcile(retail(0)).tables
    again = reconcile({name: table.drop(columns="units_base") for name, table in once.items()}).tables
    assert stacked(again) == pytest.approx(stacked(once), rel=1e-12)


def test_pandas_and_arrow_keep_their_kind_and_their_index():
    fine = pd.DataFrame({"Sales": [1, 3]}, pd.Index(["a", "b"], name="sku"))
    result = reconcile(
        {"fine": fine, "total": pa.table({"Sales": [8.0]})}, "Sales", weighting="absolute", fixed={"total": True}
    )
    assert result.tables["fine"].to_dict() == {"Sales": pytest.approx({"a": 3, "b": 5}), "Sales_base": {"a": 1, "b": 3}}
    assert result.tables["total"].to_pydict() == {"Sales": [8], "Sales_base": [8]}
    assert (result.objective, result.ties) == (pytest.approx(4), [("fine", "total", [])])
    with pytest.raises(Refused, match="Did you mean `total`"):
        reconcile({"fine": fine, "total": fine}, "Sales", {"totl": 2})


def test_the_stored_matrix_is_the_one_that_the_release_meets(tmp_path):
    assert run(tmp_path, PAIR)[0] == 0
    stored = load_constraints(tmp_path / "out")
    assert stored.matrix().toarray().tolist() == [[0, 0, 1, 0, -1], [1, 1, 0, -1, 0]]
    assert stored.keys.astype(str).to_numpy().tolist() == [["fine = coarse", "Garden"], ["fine = coarse", "Toys"]]
    y = stacked({name: released(tmp_path / "out", name) for name in stored.tables})
    assert stored.matrix() @ y == pytest.approx(stored.b, abs=1e-12)


def test_the_sample_has_its_ties_and_a_bound_that_binds(sample_plan, tmp_path):
    assert cli("run", sample_plan, "--out", tmp_path)[0] == 0
    found, sku = manifest(tmp_path), released(tmp_path, "weekly_sku")
    assert found["snapshot"] == "2027-03-01"
    assert {block["name"]: block["columns"] for block in found["blocks"]} == {
        "weekly_sku = daily_group": ["family", "group", "week"],
        "daily_group = daily_sort": ["family", "date"],
        "daily_sort = monthly_sort": ["family", "sort_type", "month"],
        "monthly_sort = monthly_family": ["family", "month"],
    }
    assert found["warnings"] == []
    assert sum(table["rows"] for table in found["tables"].values()) >= 20_000
    assert ((sku["units"] == 0) & (sku["units_base"] > 0)).any()
    assert sku["group"].dtype != "category"


@pytest.mark.parametrize("method", ["dykstra", "admm"])
def test_the_papers_methods_run_from_a_plan(method):
    tables = retail(1)
    result = reconcile_within(SMALL, tables, importance={"group": 5}, weighting="absolute", method=method)
    assert stacked(result.tables) == pytest.approx(optimum(tables, {"group": 5}, "absolute"), abs=1e-4)


@pytest.mark.parametrize("weighting", ["top_down", "bottom_up"])
def test_theorem_heavy_weights_tend_to_top_down_and_bottom_up(weighting):
    sku = retail(2)["sku"].query("units > 0")
    tables = {"total": pd.DataFrame({"units": [5000.0]}), "store": retail(3)["store"], "sku": sku}
    result = reconcile_within(SMALL, tables, weighting=weighting).tables
    stores = result["store"].set_index("store")["units"]
    if weighting == "top_down":
        assert stores.to_numpy() == pytest.approx(5000 * tables["store"]["units"] / tables["store"]["units"].sum())
        shares = sku["units"] / sku.groupby("store")["units"].transform("sum")
        assert result["sku"]["units"].to_numpy() == pytest.approx(shares * sku["store"].map(stores))
    else:
        assert result["sku"]["units"].equals(sku["units"])
        assert result["total"]["units"][0] == pytest.approx(sku["units"].sum())
    distances = []
    for heavy in (1e2, 1e4, 1e6):
        importance = {
            name: heavy ** (2 - depth if weighting == "top_down" else depth) for depth, name in enumerate(tables)
        }
        near = reconcile_within(SMALL, tables, importance=importance, weighting="proportional").tables
        distances.append(np.linalg.norm(stacked(near) - stacked(result)))
    assert distances[0] > 50 * distances[1] > 2500 * distances[2]


def test_tree_weightings_refuse_what_is_not_a_tree():
    tables = retail(0)
    crossed = {
        "sku": tables["sku"],
        "store": tables["store"],
        "group": tables["group"].groupby("group", as_index=False)["units"].sum(),
    }
    with pytest.raises(Refused, match="needs a tree, but sku has two different totals"):
        reconcile(crossed, weighting="top_down")
