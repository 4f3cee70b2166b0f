"""Ties are derived rightly for tables of any grain, calendar, branches and horizon. WORLDS=2000 draws more."""

import os
from itertools import combinations

import pandas as pd
import pytest

from reconciliation import reconcile
from tests.engine.tables import stacked
from tests.engine.worlds import World

RARE = [503, 709, 750, 998, 1020, 1024, 1664]  # such as two tables that lack branches which cross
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
