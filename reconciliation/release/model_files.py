"""The constraints as a release stores them. docs/formats.md lists the files."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.model.constraints.ties.to_date import Sold
from reconciliation.model.model import Constraints, Description
from reconciliation.model.objective.class_weights import Learned
from reconciliation.plan import Plan
from reconciliation.storage import Location
from reconciliation.storage.documents import (
    RESULT_FORMAT,
    Damaged,
    read_arrays,
    read_document,
    write_arrays,
    write_document,
)

MARKER = "constraints.json"  # written last


def write_constraints(constraints: Constraints, folder: Location) -> None:
    sparse = {
        "data": constraints.matrix.data,
        "indices": constraints.matrix.indices,
        "indptr": constraints.matrix.indptr,
    }
    by_class = {"counts": constraints.counts, "totals": constraints.totals}
    spread = {} if constraints.spread is None else {"spread": constraints.spread}
    write_arrays(folder / "matrix.npz", {**sparse, "b": constraints.rhs, **by_class, **spread})
    _write_table(folder / "keys.parquet", constraints.keys)
    for table, keys in constraints.classes.items():
        _write_keys(folder / f"classes/{table}.parquet", keys)
    for number, keys in constraints.calendar_rows.items():
        _write_keys(folder / f"lookups/{number}.parquet", keys)
    for number, catalog in constraints.catalogs.items():
        _write_catalog(catalog, folder / f"lookups/{number}.npz")
    if constraints.sold:
        _write_sold(constraints.sold, folder)
    if constraints.learned:
        write_arrays(folder / "learned.npz", constraints.learned.to_arrays())
    lookups = {"catalogs": list(constraints.catalogs), "calendars": list(constraints.calendar_rows)}
    write_document(folder / MARKER, {**constraints.description.model_dump(mode="json"), **lookups}, RESULT_FORMAT)


def read_constraints(folder: Location, plan: Plan) -> Constraints:
    document, arrays = read_document(folder / MARKER, RESULT_FORMAT), read_arrays(folder / "matrix.npz")
    description = Description.model_validate(document)
    shape = len(arrays["b"]), len(arrays["counts"])
    return Constraints(
        plan,
        description,
        {table: _read_keys(folder / f"classes/{table}.parquet") for table in description.layouts},
        arrays["counts"],
        arrays["totals"],
        sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape),
        arrays["b"],
        _read_table(folder / "keys.parquet"),
        {number: _read_catalog(folder / f"lookups/{number}.npz") for number in document["catalogs"]},
        {number: _read_keys(folder / f"lookups/{number}.parquet") for number in document["calendars"]},
        arrays.get("spread"),
        _read_sold(folder) if plan.is_to_date else None,
        Learned.from_arrays(read_arrays(folder / "learned.npz")) if plan.uses_history or plan.weighs_classes else None,
    )


def _write_sold(sold: Sold, folder: Location) -> None:
    _write_keys(folder / "sold.parquet", sold.keys)
    totals = {"measures": np.array(list(sold.totals), str), "totals": np.array(list(sold.totals.values()))}
    write_arrays(
        folder / "sold.npz", {"span": np.array(sold.span or (), int), "first": sold.first, "last": sold.last, **totals}
    )


def _read_sold(folder: Location) -> Sold:
    arrays = read_arrays(folder / "sold.npz")
    span, totals = tuple(arrays["span"].tolist()) or None, dict(zip(arrays["measures"].tolist(), arrays["totals"]))
    return Sold(span, _read_keys(folder / "sold.parquet"), arrays["first"], arrays["last"], totals)


def _write_catalog(catalog: Catalog, location: Location) -> None:
    arrays = {"seed": catalog.seed, "hashes": catalog.hashes, "entries": catalog.entries}
    write_arrays(location, {**arrays, "supplied": catalog.supplied.packed()})


def _read_catalog(location: Location) -> Catalog:
    arrays = read_arrays(location)
    supplied = Keys.unpacked(arrays["supplied"])
    return Catalog(int(arrays["seed"]), arrays["hashes"], arrays["entries"], supplied)


def _write_table(location: Location, table: pa.Table) -> None:
    with location.writing() as draft:
        # Each row group would hold the whole of every dictionary again.
        pq.write_table(table, draft, max(len(table), 1), write_statistics=False, write_page_checksum=True)


def _read_table(location: Location) -> pa.Table:
    data = location.read()
    try:
        return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise Damaged(location, error) from error


def _write_keys(location: Location, keys: Keys) -> None:
    # The last column keeps the number of rows when there are no labels.
    _write_table(location, pa.table({**keys.to_arrow(), "#": pa.nulls(keys.size)}))


def _read_keys(location: Location) -> Keys:
    table = _read_table(location)
    return Keys.from_arrow(table, table.column_names[:-1])
