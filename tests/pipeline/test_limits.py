"""Other tests pass small limits to reach the paths of huge tables. That only works while the limits arrive."""

from unittest.mock import patch

import pytest

from reconciliation.api.frames import reconcile_within
from reconciliation.backtests.backtest import backtest
from reconciliation.data.checks.duplicate_search import Hasher
from reconciliation.limits import Limits
from reconciliation.plan import load_plan
from reconciliation.sources.parts import Part, length
from reconciliation.storage import locate
from tests.support import SMALL, manifest, planning, run
from tests.support.histories import LEVELS, Shop, monday
from tests.support.planning import AS_IF_HUGE
from tests.support.tables import retail


@pytest.fixture
def batches_read(monkeypatch):
    """The part and the length of every batch that is read."""
    batches, read = Part.batches, []

    def counted(part, *arguments, **options):
        for batch in batches(part, *arguments, **options):
            read.append((part, length(batch)))
            yield batch

    monkeypatch.setattr(Part, "batches", counted)
    return read


def test_a_frame_is_read_in_several_parts_and_batches(batches_read):
    reconcile_within(SMALL, retail(0, skus=600))
    assert {part.number for part, _ in batches_read if part.table == "sku"} == {0, 1, 2, 3}
    assert max(rows for _, rows in batches_read) == SMALL.batch_rows


def test_a_run_reads_the_past_the_actuals_and_its_own_parts_in_small_batches(tmp_path, batches_read):
    Shop(tmp_path, 5).run(limits=AS_IF_HUGE, output={"quantiles": LEVELS})
    assert {part.batch_rows for part, _ in batches_read} == {AS_IF_HUGE.batch_rows}


def test_a_backtest_does_too(tmp_path, batches_read):
    backtest(load_plan(Shop(tmp_path, 5).plan()), locate(tmp_path / "out"), [monday(3)], limits=AS_IF_HUGE)
    assert {part.batch_rows for part, _ in batches_read} == {AS_IF_HUGE.batch_rows}


def test_the_hashes_of_a_shuffled_table_go_through_the_disk():
    tables = retail(0, skus=600)
    with patch.object(Hasher, "spilled", autospec=True, side_effect=Hasher.spilled) as spilled:
        reconcile_within(SMALL, tables | {"sku": tables["sku"].sample(frac=1, random_state=0)})
    assert spilled.called and all(call.args[0].spills for call in spilled.call_args_list)


def passes_of(folder):
    return manifest(folder / "out")["solver"]["passes"]


def test_few_bins_take_more_passes(tmp_path):
    tables, settings = retail(0, skus=3000), {"group": {"importance": 1e4}}
    run(tmp_path / "usual", tables, settings, weighting="absolute")
    run(tmp_path / "few", tables, settings, Limits(fine_bins=10), weighting="absolute")
    assert passes_of(tmp_path / "few") > passes_of(tmp_path / "usual")


def test_few_kept_rows_take_more_passes(tmp_path):
    world = planning.with_everything()
    planning.solved(world, tmp_path / "usual")
    planning.solved(world, tmp_path / "few", Limits(kept_rows=8, kept_rows_per_class=0.1))
    assert passes_of(tmp_path / "few") > passes_of(tmp_path / "usual")
