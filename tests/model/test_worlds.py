"""Ties are derived rightly for tables of any grain, calendar, branches and horizon. WORLDS=2000 draws more."""

import os
from itertools import combinations

import pandas as pd
import pytest

from reconciliation import reconcile
from tests.support import cli, write_plan
from tests.support.tables import stacked
from tests.support.worlds import World

RARE = [503, 709, 750, 998, 1020, 1024, 1664]  # such as two tables that lack branches which cross
BEGUN = [14, 18, 22, 36, 121, 192, 200, 225, 282, 295, 582]  # with lacking branches or fiscal periods
seeded = pytest.mark.parametrize("seed", sorted({*range(int(os.environ.get("WORLDS", "100"))), *RARE}))


@seeded
def test_tables_that_agree_come_out_unchanged(seed):
    world = World(seed)
    result = reconcile(world.tables(), **world.settings)
    assert stacked(result.tables) == pytest.approx(stacked(world.tables()), rel=1e-9, abs=1e-9)
    assert {warning["kind"] for warning in result.warnings} <= {"untied", "gaps"}


@seeded
def test_tables_with_noise_agree_wherever_they_cover_the_same_whatever_their_order(seed):
    world = World(seed)
    tables = world.tables(noise=0.03)
    result = reconcile(tables, **world.settings).tables
    for first, second in combinations(tables, 2):
        for ours, theirs in world.shared_keys(first, second):
            totals = result[first]["units"][ours].sum(), result[second]["units"][theirs].sum()
            assert totals[0] == pytest.approx(totals[1], rel=1e-9, abs=1e-9), (
                first,
                second,
                result[first].iloc[ours[0]],
            )
    shuffled = {
        name: tables[name].sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
        for name in world.random.permutation(list(tables)).tolist()
    }
    for name, table in reconcile(shuffled, **world.settings).tables.items():
        pd.testing.assert_series_equal(table["units"].sort_index(), result[name]["units"], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("lacks_first", [False, True])
@pytest.mark.parametrize("seed", sorted({*range(int(os.environ.get("WORLDS", "10"))), *BEGUN}))
def test_tables_that_agree_stay_so_with_the_sales_so_far_and_in_other_units(seed, lacks_first):
    world = World(seed, lacks_first)
    if world.calendar == "fiscal column" and not world.grains & {"date", "week"}:
        pytest.skip("nothing shows that its months are not the civil ones")
    factor = {name: 2.0**number for number, name in enumerate(world.views)}
    tables = {name: rows.assign(units=rows["units"] / factor[name]) for name, rows in world.tables().items()}
    result = reconcile(tables, factor=factor, actuals=world.sales(), **world.settings)
    assert stacked(result.tables) == pytest.approx(stacked(tables), rel=1e-9, abs=1e-9)
    assert {warning["kind"] for warning in result.warnings} <= {"untied", "gaps"}


@pytest.mark.parametrize("seed", [0, 3, 4, 13, 53, 100])  # a finer table shows only some days of a fiscal period
def test_tables_that_hold_the_true_demand_score_no_error(seed, tmp_path):
    (world := World(seed)).sales().to_parquet(tmp_path / "sales.parquet")
    plan = write_plan(tmp_path, world.tables(), unmatched="skip", actuals={"path": "sales.parquet"})
    assert cli("backtest", plan, "--out", tmp_path / "out")[0] == 0
    scores = pd.read_parquet(tmp_path / "out/scores").query("level == 'table'")
    assert len(scores) >= 4 and scores["wape"].max() < 1e-9
