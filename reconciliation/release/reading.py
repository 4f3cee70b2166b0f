"""A stored release, opened for its rows and constraints."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.keys import as_text
from reconciliation.data.scanner import Scanner
from reconciliation.data.selection import selected_shares
from reconciliation.errors import Refused
from reconciliation.output.written import written_part
from reconciliation.plan import GRAINS, parse_plan
from reconciliation.release.files import CONSTRAINTS, MULTIPLIERS, TOTALS
from reconciliation.release.model_files import read_constraints
from reconciliation.release.store import open_release
from reconciliation.solvers.problem import Dual
from reconciliation.sources.parts import Batch, Part, labelled
from reconciliation.storage import Location
from reconciliation.storage.documents import read_arrays
from reconciliation.text import listed, nearest, shown


class Opened:
    def __init__(self, path: str | Path | Location) -> None:
        self.release = open_release(path)
        self.plan = parse_plan(self.release.manifest.plan)
        self.constraints = read_constraints(self.release.folder / CONSTRAINTS, self.plan)

    @cached_property
    def totals(self) -> Floats:
        """The reconciled total of each class."""
        return read_arrays(self.release.folder / TOTALS)["totals"]

    @cached_property
    def dual(self) -> Dual:
        return Dual.from_arrays(read_arrays(self.release.folder / MULTIPLIERS))

    def parts(self, table: str) -> Iterator[Part]:
        if table not in self.plan.tables:
            raise Refused(f"The release has no table {shown(table)}. {nearest(table, self.plan.tables)}")
        count = sum(name.startswith(f"tables/{table}/") for name in self.release.manifest.files)
        names = self.constraints.layouts[table].names
        return (written_part(table, names, self.release.folder, number) for number in range(count))

    def rows(self, table: str, where: Mapping[str, list[str]] | None = None) -> Iterator[tuple[Batch, Ints]]:
        """The matching rows with all their columns, and their classes within the table."""
        parts = self.parts(table)
        coverage, scanner = self.constraints.coverages[table], Scanner.of(self.constraints, table)
        conditions = {self.plan.column_key(column): labels for column, labels in (where or {}).items()}
        by_class = {
            key: labels
            for key, labels in conditions.items()
            if key in coverage.whole_labels or (key in GRAINS and coverage.grain)
        }
        by_row = {key: pa.array(labels) for key, labels in conditions.items() if key not in by_class}
        looked_up = {key for join in coverage.layout.catalogs for key in join.columns}
        for key in by_row.keys() - coverage.layout.names.keys() - looked_up:
            raise Refused(f"{table} has no column {shown(key)}. {nearest(key, coverage.layout.names.values())}")
        wanted, found = selected_shares(coverage, by_class) > 0, False
        for batch in (batch for part in parts for batch in part.batches(list(part.types))):
            local, classes = scanner.classes(batch)
            chosen = wanted[classes][local]
            columns = batch | scanner.columns(batch)[0] if by_row.keys() & looked_up else batch
            for key, labels in by_row.items():
                codes, own = labelled(columns[key])
                chosen &= pc.is_in(as_text(own), labels).to_numpy(zero_copy_only=False)[codes]
            if chosen.any():
                found = True
                yield {key: column.filter(chosen) for key, column in batch.items()}, classes[local[chosen]]
        if not found:
            described = "; ".join(f"{key}={listed(map(shown, labels))}" for key, labels in conditions.items())
            raise Refused(f"No row of {table} has {described}. Check how the labels are spelt.")
