import datetime as dt

import pytest

from reconciliation.sample import write_sample


@pytest.fixture(scope="session")
def sample_plan(tmp_path_factory):
    """Four snapshots, to be read and not changed."""
    return write_sample(tmp_path_factory.mktemp("sample"), 20_000, 4, last_snapshot=dt.date(2027, 3, 1)).url


@pytest.fixture
def small_batches(monkeypatch):
    """Makes a few thousand rows behave like billions: many parts, many batches, and spilling."""
    monkeypatch.setattr("reconciliation.tables.source.BATCH_ROWS", 256)
    monkeypatch.setattr("reconciliation.tables.source.PART_ROWS", 700)
    monkeypatch.setattr("reconciliation.api.frames.BATCH_ROWS", 300)
    monkeypatch.setattr("reconciliation.passes.duplicates.HASHES_AT_ONCE", 500)
    monkeypatch.setattr("reconciliation.passes.survey.CACHED_FROM_ROWS", 300)
    monkeypatch.setattr("reconciliation.arrays.windows.FINE_BINS", 10)
