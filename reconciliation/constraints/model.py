"""The constraints A y = b, kept as A = B P: P sends each row to its class, and B has a column for each class."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from pydantic import BaseModel

from reconciliation.arrays import Floats
from reconciliation.arrays.keys import KeyIndex, Keys
from reconciliation.constraints.calendars import Calendar
from reconciliation.constraints.coverage import Coverage, unify_spellings
from reconciliation.constraints.layout import Layout
from reconciliation.constraints.scan import Scanner
from reconciliation.constraints.untied import Untied
from reconciliation.plan import Plan
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, read_arrays, read_document, write_arrays, write_document
from reconciliation.tables.catalog import Catalog
from reconciliation.text import key_text

TIE_COLUMN = "#tie"
MARKER = "constraints.json"


class Block(BaseModel):
    """Consecutive constraints: a tie's, where the first table counts +1 and the second -1, or one override."""

    name: str
    tables: list[str]
    columns: list[str]
    start: int
    stop: int
    totals: list[float]  # of each table's base values, over the tied keys
    apart: float  # the sum of the keys' absolute differences, over the mean of the two volumes
    untied: list[Untied] = []
    moves: str | None = None  # under a tree weighting, the one table that gives way
    level: int = 0  # and when

    @property
    def is_override(self) -> bool:
        return len(self.tables) == 1


class Description(BaseModel):
    layouts: dict[str, Layout]
    blocks: list[Block]
    notes: list[str]


@dataclass
class Constraints:
    plan: Plan
    description: Description
    classes: dict[str, Keys]
    counts: Floats  # rows in each class, over all tables in turn
    totals: Floats  # and their base values
    matrix: Any  # B
    rhs: Floats
    keys: pa.Table  # one row for each constraint
    catalogs: dict[int, Catalog]
    calendar_rows: dict[int, Keys]

    @property
    def layouts(self) -> dict[str, Layout]:
        return self.description.layouts

    @property
    def blocks(self) -> list[Block]:
        return self.description.blocks

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each table's columns of B."""
        ends = np.cumsum([0, *(keys.size for keys in self.classes.values())]).tolist()
        return {table: slice(start, stop) for table, start, stop in zip(self.classes, ends, ends[1:])}

    def rows(self, table: str) -> int:
        return int(self.counts[self.slices[table]].sum())

    @cached_property
    def importance(self) -> Floats:
        """Each class's table's importance."""
        return self.by_class({table: layout.scale for table, layout in self.layouts.items()})

    def by_class(self, by_table: Mapping[str, float]) -> Floats:
        return np.repeat([by_table[table] for table in self.classes], [keys.size for keys in self.classes.values()])

    @cached_property
    def moving(self) -> Any:
        """B without the entries of the classes that a constraint may not move, which only tree weightings have."""
        if not self.plan.is_tree_weighting or not self.blocks:
            return self.matrix
        blocks = [
            self.matrix[block.start : block.stop]
            @ sp.diags_array(self.by_class({t: t == block.moves for t in self.classes}) * 1.0)
            for block in self.blocks
        ]
        return sp.vstack(blocks, format="csr")

    def could_be_a_tree(self) -> bool:
        """Whether every constraint has a single row on one of its sides."""
        plus, minus = ((sign * self.matrix > 0) @ self.counts for sign in (1, -1))
        return bool((np.minimum(plus, minus) <= 1).all())

    def scanner(self, table: str) -> Scanner:
        layout = self.layouts[table]
        catalogs = {join.lookup: self.catalogs[join.lookup] for join in layout.catalogs}
        return Scanner(layout, catalogs, KeyIndex(self.classes[table]))

    @cached_property
    def calendars(self) -> dict[int, Calendar]:
        return calendars_of(self.plan, self.calendar_rows)

    @cached_property
    def coverages(self) -> dict[str, Coverage]:
        coverages = {
            table: Coverage(
                layout, self.classes[table], self.plan.time.for_file(self.plan.tables[table]), self.calendars
            )
            for table, layout in self.layouts.items()
        }
        unify_spellings(list(coverages.values()))
        return coverages

    def block_of(self, constraint: int) -> Block:
        return next(block for block in self.blocks if block.start <= constraint < block.stop)

    def key_of(self, constraint: int) -> dict[str, str]:
        return {column: self.keys[column][constraint].as_py() for column in self.block_of(constraint).columns}

    def describe(self, constraint: int) -> str:
        block = self.block_of(constraint)
        return block.name if block.is_override else f"{block.name} for {key_text(self.key_of(constraint))}"

    def save(self, folder: Location) -> None:
        sparse = {"data": self.matrix.data, "indices": self.matrix.indices, "indptr": self.matrix.indptr}
        write_arrays(folder / "matrix.npz", {**sparse, "b": self.rhs, "counts": self.counts, "totals": self.totals})
        _write_table(folder / "keys.parquet", self.keys)
        for table, keys in self.classes.items():
            _write_keys(folder / f"classes/{table}.parquet", keys)
        for number, keys in self.calendar_rows.items():
            _write_keys(folder / f"lookups/{number}.parquet", keys)
        for number, catalog in self.catalogs.items():
            catalog.save(folder / f"lookups/{number}.npz")
        lookups = {"catalogs": list(self.catalogs), "calendars": list(self.calendar_rows)}
        write_document(folder / MARKER, {**self.description.model_dump(mode="json"), **lookups})

    @staticmethod
    def load(folder: Location, plan: Plan) -> "Constraints":
        document, arrays = read_document(folder / MARKER), read_arrays(folder / "matrix.npz")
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
            {number: Catalog.load(folder / f"lookups/{number}.npz") for number in document["catalogs"]},
            {number: _read_keys(folder / f"lookups/{number}.parquet") for number in document["calendars"]},
        )


def lookup_name(plan: Plan, number: int) -> str:
    return f"the lookup {plan.lookups[number].path.rpartition('/')[2]}"


def calendars_of(plan: Plan, rows: Mapping[int, Keys]) -> dict[int, Calendar]:
    return {
        number: Calendar(
            lookup_name(plan, number),
            plan.column_key(plan.lookups[number].key),
            keys,
            plan.time.for_file(plan.lookups[number]),
        )
        for number, keys in rows.items()
    }


def _write_table(location: Location, table: pa.Table) -> None:
    with location.writing() as draft:
        pq.write_table(table, draft, write_statistics=False, write_page_checksum=True)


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
