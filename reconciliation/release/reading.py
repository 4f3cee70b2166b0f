"""A stored release, opened for its rows and its model."""

import datetime as dt
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import as_text
from reconciliation.data.classes import Classes
from reconciliation.data.selection import selected_shares
from reconciliation.errors import Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.model.constraints.assembly import Constraints
from reconciliation.model.model import Model
from reconciliation.output.form import OutputForm
from reconciliation.output.written import written_part
from reconciliation.plan import GRAINS, parse_plan
from reconciliation.release.files import CONSTRAINTS, MULTIPLIERS, TOTALS
from reconciliation.release.model_files import ModelFiles, ReviewedModel
from reconciliation.release.store import open_release
from reconciliation.solvers.problem import Dual
from reconciliation.sources.parts import Batch, Part, labelled, length
from reconciliation.storage import Location
from reconciliation.storage.documents import read_arrays
from reconciliation.text import nearest, shown, where_text

Where = Mapping[str, list[str]]


class Opened:
    """Opens a release's own folder, or an output folder for its current release."""

    def __init__(self, path: str | Path | Location, limits: Limits = DEFAULT_LIMITS) -> None:
        self._limits = limits
        self.release = open_release(path)
        self.plan = parse_plan(self.release.manifest.plan)
        self._files = ModelFiles(self.release.folder / CONSTRAINTS)

    @cached_property
    def _reviewed(self) -> ReviewedModel:
        snapshot = self.release.manifest.snapshot
        return self._files.read(self.plan, dt.date.fromisoformat(snapshot) if snapshot else None)

    @property
    def constraints(self) -> Constraints:
        return self._files.constraints

    @property
    def model(self) -> Model:
        return self._reviewed.model

    @property
    def form(self) -> OutputForm:
        return self._reviewed.form

    @cached_property
    def totals(self) -> Floats:
        """The reconciled totals, by column of B."""
        return read_arrays(self.release.folder / TOTALS)["totals"]

    @cached_property
    def dual(self) -> Dual:
        return Dual.from_arrays(read_arrays(self.release.folder / MULTIPLIERS))

    def table(self, table: str) -> Classes:
        if table not in self.plan.tables:
            raise Refused(f"The release has no table {shown(table)}. {nearest(table, self.plan.tables)}")
        return self.model.tables[table]

    def parts(self, table: str) -> Iterator[Part]:
        names = dict(self.table(table).layout.names)
        count = sum(name.startswith(f"tables/{table}/") for name in self.release.manifest.files)
        return (written_part(table, names, self.release.folder, number, self._limits) for number in range(count))

    def rows(self, table: str, where: Where | None = None, with_partners: bool = False) -> Iterator[tuple[Batch, Ints]]:
        """Give the matching rows with all their columns, and their classes within the table.

        `with_partners` adds the columns that it takes to class and weigh the rows of a merged table again.
        """
        parts = self.parts(table)
        conditions = self.plan.by_column_key(where or {})
        row_filter, has_match = _RowFilter(self.model.tables[table], conditions), False
        reader, scanner = self.model.reader(table), self.model.tables[table].scanner
        for part in parts:
            keys = list(dict.fromkeys([*part.types, *scanner.class_inputs, *(reader.columns if with_partners else ())]))
            for batch in scanner.batches(part, keys):
                owner = scanner.classed(batch).owner
                chosen = row_filter.matches(batch, owner)
                if chosen.any():
                    has_match = True
                    yield (
                        {key: batch[key].filter(chosen) for key in (keys if with_partners else part.types)},
                        owner[chosen],
                    )
        if not has_match:
            raise Refused(f"No row of {table} has {where_text(conditions)}. Check how the labels are spelt.")


class _RowFilter:
    """Tests a column of the classes once for each class, as an override would, and any other row by row."""

    def __init__(self, table: Classes, conditions: Where) -> None:
        coverage, layout = table.coverage, table.layout
        of_classes = {*coverage.whole_labels, *(GRAINS if coverage.grain else ())}
        self._by_row = {key: pa.array(labels) for key, labels in conditions.items() if key not in of_classes}
        looked_up = {key for join in layout.joins.catalogs for key in join.columns}
        for key in self._by_row:
            if key not in layout.names and key not in looked_up:
                raise Refused(f"{layout.table} has no column {shown(key)}. {nearest(key, layout.names.values())}")
        self._scanner = table.scanner if looked_up.intersection(self._by_row) else None
        by_class = {key: labels for key, labels in conditions.items() if key in of_classes}
        self._is_wanted = selected_shares(coverage, by_class) > 0

    def matches(self, batch: Batch, owner: Ints) -> Flags:
        columns = batch | self._scanner.class_columns(batch)[0] if self._scanner else batch
        matches = np.ones(length(batch), bool) & self._is_wanted[owner]
        for key, wanted in self._by_row.items():
            codes, labels = labelled(columns[key])
            matches &= pc.is_in(as_text(labels), wanted).to_numpy(zero_copy_only=False)[codes]
        return matches
