"""The tables that callers of the Python API hold."""

import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from reconciliation import Refused, reconcile, reconcile_series
from tests.sources.test_formats import ANSWER, FINE
from tests.support import reference

COARSE = pd.DataFrame({"group": ["A", "B"], "units": [3.75, 5]})


def reconciled(fine, coarse=COARSE, **settings):
    return reconcile({"fine": fine, "coarse": coarse}, weighting="absolute", **settings).tables["fine"]


KINDS = {
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "table": lambda table: table,
    "batch": lambda table: table.to_batches()[0],
    "reader": pa.Table.to_reader,
    "duckdb": duckdb.from_arrow,
    "pandas": pa.Table.to_pandas,
}


def as_dict(table):
    return pa.table(table.collect() if isinstance(table, pl.LazyFrame) else table).to_pydict()


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_comes_back_as_the_kind_that_it_was(kind):
    found = reconciled(given := KINDS[kind](FINE))
    assert type(found) is type(given)
    assert as_dict(found) == FINE.to_pydict() | {"units": pytest.approx(ANSWER), "units_base": [1, 2, 4]}


def test_any_other_arrow_stream_comes_back_as_a_table():
    class Stream:
        __arrow_c_stream__ = FINE.__arrow_c_stream__

    assert reconciled(Stream())["units"].to_pylist() == pytest.approx(ANSWER)


KEYS = {
    "periods": pd.period_range("2027-03", periods=2, freq="M"),
    "period objects": pd.period_range("2027-03", periods=2, freq="M").astype(object),
    "categories": pd.CategoricalIndex(["A", "B"], ["unused", "B", "A"]),
    "bands": pd.cut([1, 15], [0, 10, 20]),
    "intervals": pd.interval_range(0, 2),
    "sparse": pd.arrays.SparseArray([0, 7]),
    "nullable": pd.array([1, 2], "Int64"),
    "huge": np.array([2**70, 2**70 + 1]),
    "unsigned": np.array([2**64 - 1, 2**64 - 2], np.uint64),
    "uuids": np.array([uuid.UUID(int=1), uuid.UUID(int=2)]),
    "mixed": np.array([1, "a"], object),
    "bytes": np.array([b"\xff", b"a"], object),
    "flags": np.array([True, False]),
    "durations": pd.to_timedelta([1, 2], "D"),
    "half floats": np.array([1, 2], np.float16),
}


@pytest.mark.parametrize("kind", KEYS)
def test_pandas_keys_of_any_kind_are_tied_and_kept(kind):
    fine = FINE.to_pandas().assign(group=KEYS[kind][[0, 0, 1]])
    found = reconciled(fine, COARSE.assign(group=KEYS[kind])[::-1])
    pd.testing.assert_frame_equal(found, fine.assign(units=ANSWER, units_base=fine["units"]))


@pytest.mark.parametrize("kind", ["bands", "huge", "uuids"])
def test_such_keys_match_their_text(kind):
    fine = FINE.to_pandas().assign(group=KEYS[kind][[0, 0, 1]])
    assert list(reconciled(fine, COARSE.assign(group=list(map(str, KEYS[kind]))))["units"]) == pytest.approx(ANSWER)


@pytest.mark.parametrize(
    "dtype", ["Int8", "Float32", "Sparse[float]", "float16", "category", "double[pyarrow]", object]
)
def test_pandas_values_of_any_kind(dtype):
    assert list(reconciled(FINE.to_pandas().astype({"units": dtype}))["units"]) == pytest.approx(ANSWER)


def test_an_ignored_column_can_hold_anything():
    odd = [object(), {"a": [1, "b"]}, "\ud800"]
    found = reconciled(FINE.to_pandas().assign(odd=pd.Series(odd, dtype=object), z=1j), ignore={"fine": ["odd", "z"]})
    assert list(found["odd"]) == odd and list(found["units"]) == pytest.approx(ANSWER)
    frame = pl.from_arrow(FINE).with_columns(pl.Series("odd", odd, pl.Object))
    assert list(reconciled(frame, ignore={"fine": "odd"})["odd"]) == odd


def test_polars_own_types():
    frame = pl.from_arrow(FINE).with_columns(
        pl.col("group").cast(pl.Enum(["B", "A"])),
        pl.Series("sku", [2**100, 1, 2], pl.Int128),
        pl.col("units").cast(pl.Decimal(9, 2)),
    )
    found = reconciled(frame)
    assert list(found["units"]) == pytest.approx(ANSWER) and found["units_base"][0] == Decimal(1)


PANDAS = FINE.to_pandas()
BAD = {
    "complex values": PANDAS.assign(units=1j),
    "dates for values": PANDAS.assign(units=pd.Timestamp(0)),
    "missing values": PANDAS.assign(units=pd.array([1, None, 2], "Int64")),
    "lists": PANDAS.assign(sku=[[1], [2], [3]]),
    "empty structs": PANDAS.assign(sku=[{}, {}, {}]),
    "half a character": PANDAS.assign(sku=pd.Series(["\ud800", "b", "c"], dtype=object)),
    "one name twice": pd.concat([PANDAS, PANDAS["sku"]], axis=1),
    "no columns": pd.DataFrame(),
    "no rows": PANDAS[:0],
    "a series": PANDAS["units"],
    "a polars series": pl.Series([1]),
    "a query that fails": pl.from_arrow(FINE).lazy().select("absent"),
    "a dict": FINE.to_pydict(),
}


@pytest.mark.parametrize("kind", BAD)
def test_bad_input_is_refused_by_its_tables_name(kind):
    with pytest.raises(Refused, match="fine"):
        reconciled(BAD[kind])


IDS = ["Total", "North", "a", "b", "c"]
S = np.vstack([[1, 1, 1], [1, 1, 0], np.eye(3)])
SUMMING = pd.DataFrame({"unique_id": IDS, **dict(zip(IDS[2:], S.T))})
TIES = np.hstack([np.eye(2), -S[:2]])


def forecasts():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"unique_id": np.repeat(IDS, 4), "ds": np.tile(pd.date_range("2027-03-01", periods=4), 5)})
    frame = frame.assign(**{name: random.uniform(-2, 20, 20) for name in ("ETS", "ETS-lo-80", "Naive", "y")})
    return frame.sample(frac=1, random_state=2)


@pytest.mark.parametrize(
    ("weighting", "power", "epsilon"), [("absolute", 0, 0), ("proportional", 1, 0), ("relative", 2, 1)]
)
def test_each_models_series_get_the_optimum(weighting, power, epsilon):
    given = forecasts()
    found = reconcile_series(given, SUMMING.iloc[::-1, ::-1], weighting)
    pd.testing.assert_frame_equal(found.drop(columns=["ETS", "Naive"]), given.drop(columns=["ETS", "Naive"]))
    for model in ("ETS", "Naive"):
        bases, answers = (
            frame.pivot(index="ds", columns="unique_id", values=model)[IDS].to_numpy() for frame in (given, found)
        )
        for base, answer in zip(bases, answers):
            assert answer == pytest.approx(reference(base, TIES, (abs(base) + epsilon) ** -power), abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_series_come_back_as_the_kind_that_they_were(kind):
    given = KINDS[kind](pa.Table.from_pandas(forecasts(), preserve_index=False))
    found = reconcile_series(given, KINDS[kind](pa.table(SUMMING)))
    assert type(found) is type(given)
    assert as_dict(found)["ETS"] == list(reconcile_series(forecasts(), SUMMING)["ETS"])


def test_series_by_index_by_cutoff_and_from_the_bottom():
    given = pd.concat([forecasts().assign(cutoff=cutoff) for cutoff in (1, 2)]).set_index("unique_id")
    found = reconcile_series(given, SUMMING.set_index("unique_id").astype("Sparse[float]"), "bottom_up")
    assert found.loc["Total", "ETS"].sum() == pytest.approx(given.loc[IDS[2:], "ETS"].clip(0).sum())


@pytest.mark.parametrize(
    ("given", "summing", "message"),
    [
        (forecasts().sort_index()[:-1], SUMMING, "no row for c at 2027-03-04"),
        (forecasts().sort_index().iloc[[*range(20), 5]], SUMMING, "several rows for North at 2027-03-02"),
        (forecasts(), SUMMING[1:], "summing lacks: Total"),
        (forecasts().drop(columns="ds"), SUMMING, "no column `ds`"),
        (forecasts().assign(ETS=np.nan), SUMMING, "ETS is missing"),
        (forecasts().assign(note="x"), SUMMING, "note holds"),
        (forecasts(), SUMMING.rename(columns={"c": "d"}), "Not so: d"),
        (forecasts(), SUMMING.assign(c=1), "Not so: a, b"),
    ],
)
def test_bad_series_are_refused_by_cause(given, summing, message):
    with pytest.raises(Refused, match=message):
        reconcile_series(given, summing)
