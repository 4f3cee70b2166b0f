"""What the passes skip or keep must never change a result."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from reconciliation import Refused
from reconciliation.api.frames import reconcile_within
from reconciliation.compute.workers import Workers
from reconciliation.data.scanner import Scanner
from reconciliation.solvers.passes import refine
from tests.support import SMALL, cli, manifest, released, run, write_plan
from tests.support.tables import PAIR, retail


def plan_in_parts(folder, sku, tables):
    plan = write_plan(folder, tables, {"group": {"importance": 1e4}}, weighting="absolute")
    sku.to_parquet(folder / "sku.parquet", row_group_size=300, index=False)
    return plan


def surveyed(folder):
    tables = retail(0, skus=600)
    started = Path(cli("start", plan_in_parts(folder, tables["sku"], tables), "--out", folder / "out")[1].strip())
    assert cli("constraints", started, limits=SMALL)[0] == 0
    return started


@pytest.mark.parametrize("cache", ["whole", "damaged", "missing"])
def test_the_class_cache_spares_work_and_changes_nothing(tmp_path, monkeypatch, cache):
    shutil.rmtree(surveyed(tmp_path / "plain") / "classes")
    assert cli("run", tmp_path / "plain/plan.yaml", "--out", tmp_path / "plain/out", limits=SMALL)[0] == 0
    started, looked_up, classed = surveyed(tmp_path), [], Scanner.classed
    file = started / "classes/sku/1"
    if cache == "damaged":
        file.write_bytes(file.read_bytes()[:300] + bytes(50) + file.read_bytes()[350:])
    elif cache == "missing":
        file.unlink()
    monkeypatch.setattr(Scanner, "classed", lambda *given: looked_up.append(given[0].layout.table) or classed(*given))
    assert cli("solve", started, limits=SMALL)[0] == 0
    assert ("sku" in looked_up) == (cache != "whole")
    looked_up.clear()
    assert [cli(stage, started, limits=SMALL)[0] for stage in ("validate", "publish")] == [0, 0]
    assert "sku" in looked_up and not (started / "classes").exists()
    assert released(tmp_path / "out", "sku").equals(released(tmp_path / "plain/out", "sku"))


def test_a_refinement_skips_the_parts_without_an_uncertain_class(tmp_path, monkeypatch):
    tables, read, refine_part = retail(0, skus=900), [], refine._refine_part
    sku = tables["sku"].assign(units=abs(tables["sku"]["units"]) + 0.01).sort_values(["group", "sku"])
    group = sku.groupby(["group", "store"], as_index=False)["units"].sum()
    group["units"] *= np.where(group["group"] == "g2", 0.5, 1.5)  # only the last third has rows that reach zero
    monkeypatch.setattr(refine, "_refine_part", lambda job, part: read.append(part.number) or refine_part(job, part))
    assert (
        cli("run", plan_in_parts(tmp_path, sku, {"sku": sku, "group": group}), "--out", tmp_path / "out", limits=SMALL)[
            0
        ]
        == 0
    )
    assert manifest(tmp_path / "out")["tables"]["sku"]["at_bound"] > 0
    assert set(read) == {2, 3}


def test_a_shuffled_table_is_not_read_again_for_its_duplicates(monkeypatch):
    monkeypatch.setattr(
        "reconciliation.data.checks.duplicate_search._hash_part", lambda *_: pytest.fail("it read again")
    )
    tables = retail(0, skus=600)
    sku = tables["sku"].sample(frac=1, random_state=0)
    limits = replace(SMALL, batch_rows=300)  # four equal parts; a short last one may prove itself free of duplicates
    assert reconcile_within(limits, tables | {"sku": sku}).checks["rows"] == 0
    with pytest.raises(Refused, match="1 duplicate key"):
        reconcile_within(limits, tables | {"sku": pd.concat([sku[:-1], sku[:1]])})


@pytest.mark.parametrize("place", [1, 300, 700, -1])
def test_a_duplicate_within_one_batch_of_sorted_rows_is_found(place):
    tables = retail(0, skus=300)
    sku = tables["sku"].assign(shelf=lambda table: table.index % 2)
    sku.iloc[place] = sku.iloc[place - 1]
    with pytest.raises(Refused, match="1 duplicate key"):
        reconcile_within(SMALL, tables | {"sku": sku})


@pytest.mark.parametrize("repeated", [None, 5, 69_000])
def test_text_keys_that_seldom_repeat(tmp_path, repeated):
    random = np.random.default_rng(0)
    sku = pd.DataFrame({"sku": [f"SKU-{number}" for number in range(70_000)], "units": 1.0})
    catalog = sku[["sku"]].assign(group=random.integers(300, size=len(sku))).sample(frac=1, random_state=0)
    catalog.to_parquet(tmp_path / "catalog.parquet", index=False)
    group = (2.0 * catalog.groupby("group").size()).rename("units").reset_index()
    if repeated:
        sku.loc[repeated, "sku"] = "SKU-0"
    lookups = [{"path": "catalog.parquet", "key": "sku"}]
    status, said = run(tmp_path, {"sku": sku, "group": group}, {"group": {"fixed": True}}, lookups=lookups)
    if repeated:
        assert (status, "1 duplicate key: (sku=SKU-0)" in said) == (2, True)
    else:
        found = released(tmp_path / "out", "sku")
        assert found["sku"].equals(sku["sku"])
        assert found["units"].to_numpy() == pytest.approx(2)


def test_stages_in_one_process_load_nothing_again(tmp_path, monkeypatch):
    for loader in ("modelling.ModelFiles", "modelling.read_arrays", "pulling.PinnedTable.model_validate"):
        monkeypatch.setattr(f"reconciliation.pipeline.{loader}", lambda *_, name=loader: pytest.fail(name))
    assert run(tmp_path, PAIR)[0] == 0


def test_a_long_pass_logs_an_estimate(caplog, monkeypatch):
    clock = iter(range(0, 1000, 60))
    monkeypatch.setattr("reconciliation.compute.progress.time", type("Clock", (), {"monotonic": clock.__next__}))
    with caplog.at_level(logging.INFO, "reconciliation"):
        assert Workers(1).map("Writing sku", pow, 2, range(4)) == [1, 2, 4, 8]
    left = ["1 of 4, about 3 min", "2 of 4, about 2 min", "3 of 4, about 60 s"]
    assert caplog.messages == [f"Writing sku: {time_left} left" for time_left in left]
