"""The model as a release stores it, in its `constraints` folder. docs/formats.md lists the files."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from pydantic import BaseModel, ConfigDict

from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.classes import Classes, coverage_of
from reconciliation.data.layout import Join, Joins, Layout, Margin
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.reading import Lookups
from reconciliation.data.measures import Factor, Measures
from reconciliation.data.partners import Aligned
from reconciliation.learning.findings import Findings
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.assembly import Constraints
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.sold import load_sales, store_sales
from reconciliation.model.constraints.ties.meanings import with_common_meanings
from reconciliation.model.merged.merging import Merging
from reconciliation.model.model import Model
from reconciliation.model.objective.objective import Objective
from reconciliation.model.stored import Stored
from reconciliation.output.form import OutputForm
from reconciliation.plan import Plan
from reconciliation.remarks import ReviewWarning
from reconciliation.storage import Location
from reconciliation.storage.documents import (
    RESULT_FORMAT,
    Damaged,
    read_arrays,
    read_record,
    write_arrays,
    write_document,
)

MARKER = "constraints.json"  # written last
ALIGNED = "aligned"  # the folder for the columns that merged tables are given


@dataclass(frozen=True, eq=False)
class ReviewedModel:
    """What the constraints stage hands on."""

    model: Model
    form: OutputForm
    notes: Sequence[str]
    warnings: Sequence[ReviewWarning]
    findings: Findings | None


class _StoredTable(BaseModel):
    """A table's layout, beside whatever the objective and the output note of it."""

    model_config = ConfigDict(extra="allow")

    table: str
    names: dict[str, str]
    value: str
    dimensions: list[str]
    catalogs: list[Join]
    calendars: list[Join]
    class_columns: list[str]
    watched: dict[str, list[str]]
    # Format 1 has none of the rest. Format 2 has them all, also where they are not in use.
    factor: Factor = Factor()
    products: list[tuple[str, ...]] = []
    factor_lookups: list[Join] = []
    spread_variance: float = 0.0
    is_whole: bool = False
    band: list[str] = []
    quantiles: list[float] = []
    is_by_series: bool = False
    margins: list[Margin] = []  # since format 3
    merged: list[str] = []  # likewise
    over_time: str = "sum"  # likewise

    @staticmethod
    def of(layout: Layout, settings: Mapping[str, Any]) -> "_StoredTable":
        return _StoredTable(
            table=layout.table,
            names=dict(layout.names),
            value=layout.value,
            dimensions=list(layout.dimensions),
            catalogs=list(layout.joins.catalogs),
            calendars=list(layout.joins.calendars),
            class_columns=list(layout.class_columns),
            watched=dict(layout.named_labels),
            factor=layout.measures.own_factor,
            products=list(layout.measures.products),
            factor_lookups=list(layout.joins.factors),
            margins=list(layout.further_margins),
            merged=list(layout.merged),
            over_time=layout.over_time,
            **settings,
        )

    def layout(self) -> Layout:
        measures = Measures(self.table, self.factor, tuple(self.products))
        joins = Joins(self.catalogs, self.calendars, self.factor_lookups)
        return Layout(
            self.table,
            self.names,
            self.value,
            self.dimensions,
            measures,
            joins,
            self.class_columns,
            self.watched,
            self.margins,
            merged=tuple(self.merged),
            over_time=self.over_time,
        )


class _Description(BaseModel):
    layouts: dict[str, _StoredTable]
    blocks: list[Block]
    notes: list[str]
    warnings: list[ReviewWarning] = []
    learned: Findings | None = None
    catalogs: list[int]  # the lookups that are stored as such
    calendars: list[int]


def write_model(reviewed: ReviewedModel, folder: Location) -> None:
    model = reviewed.model
    merging = model.merging.store() if model.merging else Stored()
    stored = Stored.joined(
        [_stored_core(model), store_sales(model.sold), model.objective.store(), merging, reviewed.form.store()]
    )
    for name, arrays in stored.arrays.items():
        write_arrays(folder / f"{name}.npz", dict(arrays))
    for name, keys in stored.keys.items():
        # The last column keeps the number of rows when there are no labels.
        _write_table(folder / f"{name}.parquet", pa.table({**keys.to_arrow(), "#": pa.nulls(keys.size)}))
    _write_table(folder / "keys.parquet", model.constraints.keys)
    description = _Description(
        layouts={name: _StoredTable.of(table.layout, stored.settings[name]) for name, table in model.tables.items()},
        blocks=list(model.constraints.blocks),
        notes=list(reviewed.notes),
        warnings=list(reviewed.warnings),
        learned=reviewed.findings,
        catalogs=list(model.lookups.catalogs),
        calendars=list(model.lookups.calendars),
    )
    write_document(folder / MARKER, description.model_dump(mode="json"), RESULT_FORMAT)


def _stored_core(model: Model) -> Stored:
    matrix = model.constraints.matrix
    sparse = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    arrays = {"matrix": {**sparse, "b": model.constraints.rhs, "counts": model.counts, "totals": model.totals}}
    for number, catalog in model.lookups.catalogs.items():
        arrays[f"lookups/{number}"] = catalog.to_arrays()
    keys = {f"classes/{margin.layout.name}": margin.keys for table in model.tables.values() for margin in table.margins}
    keys |= {f"lookups/{number}": calendar.rows for number, calendar in model.lookups.calendars.items()}
    return Stored(arrays=arrays, keys=keys)


class ModelFiles:
    """Reads a stored model. Each file is read once, when it is first needed."""

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._description = read_record(folder / MARKER, _Description, RESULT_FORMAT)
        self._arrays: dict[str, dict[str, Any]] = {}
        self._keys: dict[str, Keys] = {}

    def setting(self, name: str) -> dict[str, Any]:
        return {
            table: getattr(stored, name) for table, stored in self._description.layouts.items() if hasattr(stored, name)
        }

    def arrays(self, file: str) -> dict[str, Any]:
        if file not in self._arrays:
            self._arrays[file] = read_arrays(self._folder / f"{file}.npz")
        return self._arrays[file]

    def keys(self, file: str) -> Keys:
        if file not in self._keys:
            table = _read_table(self._folder / f"{file}.parquet")
            self._keys[file] = Keys.from_arrow(table, table.column_names[:-1])
        return self._keys[file]

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        return {name: stored.layout() for name, stored in self._description.layouts.items()}

    @cached_property
    def constraints(self) -> Constraints:
        arrays = self.arrays("matrix")
        shape = len(arrays["b"]), len(arrays["counts"])
        matrix = sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
        return Constraints(self._description.blocks, matrix, arrays["b"], _read_table(self._folder / "keys.parquet"))

    def read(self, plan: Plan, snapshot: dt.date | None) -> ReviewedModel:
        description, lookups = self._description, self._lookups(plan)
        tables, totals = self._tables(plan, lookups), self.arrays("matrix")["totals"]
        sold, objective = load_sales(plan, self), Objective.load(plan, self)
        is_any_merged = any(layout.merged for layout in self.layouts.values())
        merging = Merging.load(self, Columns.of(tables)) if is_any_merged else None
        model = Model(plan, snapshot, lookups, tables, totals, sold, self.constraints, objective, merging)
        form = OutputForm.load(plan, self)
        return ReviewedModel(model, form, description.notes, description.warnings, description.learned)

    def _lookups(self, plan: Plan) -> Lookups:
        catalogs = {
            number: Catalog.from_arrays(self.arrays(f"lookups/{number}")) for number in self._description.catalogs
        }
        calendar_rows = {number: self.keys(f"lookups/{number}") for number in self._description.calendars}
        return Lookups.of(plan, catalogs, calendar_rows)

    def _tables(self, plan: Plan, lookups: Lookups) -> dict[str, Classes]:
        layouts = self.layouts
        margins = [margin.name for layout in layouts.values() for margin in (layout, *layout.further)]
        keys = {name: self.keys(f"classes/{name}") for name in margins}
        columns = Columns.of_layouts(list(layouts.values()), {name: classes.size for name, classes in keys.items()})
        counts, totals = (columns.by_measure(self.arrays("matrix")[name]) for name in ("counts", "totals"))
        coverages = {}
        for name, layout in layouts.items():
            coverage = coverage_of(plan, layouts, lookups.calendars, name, keys[name])
            coverages[name] = coverage.with_further([keys[margin.name] for margin in layout.further])
        # Its remarks are dropped: what would be refused today must not keep an earlier version's release from opening.
        coverages, _ = with_common_meanings(plan, coverages, totals)
        aligned = Aligned.within(self._folder / ALIGNED, layouts)
        return {
            name: Classes.of(coverages[name], keys, counts[name], lookups.catalogs_for(layout), aligned)
            for name, layout in layouts.items()
        }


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
