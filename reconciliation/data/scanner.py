"""What every pass does with a batch: it finds each row's class, and each row's factors."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints
from reconciliation.compute.arrays.grid_index import GridIndex
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded, KeyIndex, Keys, as_text
from reconciliation.data.distinct import comparable, distinct_rows
from reconciliation.data.layout import Join, Layout
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.keys import LookupKey
from reconciliation.data.partners import Aligned, Partners, own_keys
from reconciliation.data.rows import numbers
from reconciliation.errors import NoResult
from reconciliation.plan import GRAINS
from reconciliation.sources.filters import Matched
from reconciliation.sources.parts import Batch, Part, labelled, length
from reconciliation.text import sample_keys

OTHER = "\x00other"  # stands for every label that is not among a column's `named_labels`
_LEAST_RUN = 4  # rows of one key in a row, on average, from which it pays to look up only the first


@dataclass(frozen=True, eq=False)
class ClassedBatch:
    """Some rows, of which row i belongs to the table's class `classes[local[i]]`.

    A batch touches few of a table's classes, so the kernels work on its own short list of them.
    """

    columns: Batch
    local: Ints
    classes: Ints
    further: Sequence[Ints] = field(default=(), kw_only=True)  # each row's class in a swept table's further margins

    @property
    def owner(self) -> Ints:
        """Each row's class."""
        return self.classes[self.local]

    def take(self, rows: Ints) -> "ClassedBatch":
        columns = {key: column.take(rows) for key, column in self.columns.items()}
        return ClassedBatch(columns, self.local[rows], self.classes, further=[owner[rows] for owner in self.further])


def row_keys(layout: Layout, batch: Batch, rows: Ints) -> list[dict[str, str | None]]:
    """Give some rows' labels, for people to read."""
    chosen = pa.array(rows)
    columns = {layout.names[key]: as_text(batch[key].take(chosen)).to_pylist() for key in layout.dimensions}
    return [{name: labels[row] for name, labels in columns.items()} for row in range(len(rows))]


def series_hashes(columns: list[str], batch: Batch) -> Hashes:
    """Hash each row's labels, alike in every table and snapshot."""
    return hash_rows((labelled(batch[key]).compact() for key in columns), length(batch))


@dataclass(frozen=True, eq=False)
class Scanner:
    layout: Layout
    catalogs: Mapping[int, Catalog]  # by the lookup's number
    index: KeyIndex | GridIndex | None = None  # of the table's classes, once the survey has found them
    further: Sequence["Scanner"] = ()  # likewise, for its further margins
    grid: GridIndex | None = None  # of a further margin's classes, by their deciding columns
    aligned: Aligned | None = None  # of a merged table, once its rows are matched

    def batches(self, part: Part, keys: Sequence[str], matched: Matched | None = None) -> Iterator[Batch]:
        """Read a part as it would read itself. A merged table can also be asked for its partners' columns."""
        if not (self.aligned and self.layout.merged):
            return part.batches(keys, matched)
        batches = part.batches(own_keys(self.layout, keys), matched)
        return Partners(self.layout, self.aligned).beside(part.number, batches, keys)

    @property
    def class_inputs(self) -> list[str]:
        """The table's own columns that decide a row's class."""
        layout = self.layout
        lookup_keys = {key for join in layout.joins.catalogs if join.columns for key in join.keys}
        classing = {*layout.class_columns, *(key for margin in layout.further_margins for key in margin.class_columns)}
        own = [column for column in layout.dimensions if column in classing or column in lookup_keys]
        return [*own, layout.presence_column] if layout.presence_column else own

    @property
    def further_inputs(self) -> list[str]:
        """Those of them that decide its classes in the further margins."""
        wanted = {key for margin in self.layout.further_margins for key in margin.class_columns}
        wanted.update(key for join in self._joins_for(wanted) for key in join.keys)
        return [column for column in self.class_inputs if column in wanted]

    @property
    def factor_inputs(self) -> list[str]:
        """The table's own columns that decide a row's factors."""
        layout = self.layout
        inputs = [key for key in layout.measures.columns if key in layout.names]
        for join in layout.joins.factors:
            keys = {*join.keys, *(GRAINS if join.time else ())}
            inputs += [key for key in layout.dimensions if key in keys]
        return inputs + self.class_inputs if self._looks_up_twice else inputs

    @property
    def _looks_up_twice(self) -> bool:
        """Whether the key of a looked-up factor is looked up itself."""
        own_keys = {*self.layout.dimensions, *GRAINS}
        return any(key not in own_keys for join in self.layout.joins.factors for key in join.keys)

    def classed(self, batch: Batch) -> ClassedBatch:
        """Find the class of each row."""
        class_columns, _ = self.class_columns(batch, self.layout.class_columns)
        local, keys = self.local_classes(class_columns, length(batch))
        return ClassedBatch(batch, local, self.numbers_of(keys), further=self.further_classes(batch))

    def further_classes(self, batch: Batch) -> list[Ints]:
        """Give each row's class in each further margin."""
        by_margin = []
        for margin in self.further:
            assert margin.grid is not None
            deciding = margin.layout.deciding_columns
            classes = margin.grid.find(margin.row_keys(self.class_columns(batch, deciding)[0], deciding))
            if classes.min(initial=0) < 0:
                classes = margin.numbers_of(
                    margin.row_keys(
                        self.class_columns(batch, margin.layout.class_columns)[0], margin.layout.class_columns
                    )
                )
            by_margin.append(classes)
        return by_margin

    def class_columns(self, batch: Batch, wanted: Collection[str] | None = None) -> tuple[Batch, dict[int, Flags]]:
        """Give the columns that decide classes, looked-up ones included, and by lookup the rows that it lacks.

        With `wanted`, a lookup is left out unless it leads to one of those columns.
        """
        columns = {key: batch[key] for key in self.class_inputs if wanted is None or key in batch}
        absent = {}
        for join in self._joins_for(wanted):
            entries = self.catalog_entries(join, columns)
            supplied = self.catalogs[join.lookup].supplied
            for column in join.columns:
                codes, labels = supplied.columns[column]
                columns[column] = Coded(codes.take(entries), labels).to_arrow()
            absent[join.lookup] = entries < 0
        return columns, absent

    def _joins_for(self, wanted: Collection[str] | None) -> list[Join]:
        joins: list[Join] = []
        for join in reversed(self.layout.joins.catalogs):
            later_keys = [key for later in joins for key in later.keys]
            if any(wanted is None or key in wanted or key in later_keys for key in join.columns):
                joins.insert(0, join)
        return joins

    def catalog_entries(self, join: Join, columns: Batch) -> Ints:
        """Give each row's entry in the join's catalog, or -1."""
        return self._looked_up(join, columns, self.catalogs[join.lookup].find)

    def local_classes(self, class_columns: Batch, rows: int) -> tuple[Ints, Keys]:
        """Give each row's number among the batch's own classes, and the keys of those."""
        return distinct_rows(self._with_named_labels(class_columns, self.layout.class_columns), rows)

    def row_keys(self, class_columns: Batch, wanted: Sequence[str]) -> Keys:
        """Give each row's key. In a further margin few rows of a batch share one, so grouping them would not pay."""
        columns = {key: labelled(column) for key, column in self._with_named_labels(class_columns, wanted).items()}
        return Keys({key: column.with_text() for key, column in columns.items()}, length(class_columns))

    def _with_named_labels(self, class_columns: Batch, wanted: Sequence[str]) -> Batch:
        """Pick some of the margin's own columns, with one label for all that are not named."""
        columns = {key: class_columns[key] for key in wanted}
        for key in columns.keys() & self.layout.named_labels.keys():
            column, named = labelled(columns[key]), self.layout.named_labels[key]
            labels = as_text(column.labels)
            columns[key] = column.relabelled(pc.if_else(pc.is_in(labels, pa.array(named)), labels, OTHER)).to_arrow()
        return columns

    def numbers_of(self, keys: Keys) -> Ints:
        """Give the number that each of these classes has in the table."""
        assert self.index is not None
        classes = self.index.find(keys)
        if (classes < 0).any():
            unknown = sample_keys(keys.records(np.flatnonzero(classes < 0)[:3]))
            raise NoResult(f"{self.layout.table} has rows that the constraints do not know: {unknown}. Run again.")
        return classes

    def factors(self, batch: Batch) -> Floats:
        """Give the rows' factors, with a line for each measure after the table's own."""
        return self.multiplied(self.factor_columns(batch), length(batch))

    def factor_columns(self, batch: Batch) -> dict[str, Floats]:
        """Read or look up each column that is a factor, with NaN where a row has none."""
        layout = self.layout
        columns = {key: numbers(batch[key]) for key in layout.measures.columns if key in layout.names}
        keys = batch | self.class_columns(batch)[0] if self._looks_up_twice else batch
        for join in layout.joins.factors:
            for column in join.columns:
                columns[column] = self._looked_up(
                    join, keys, partial(self.catalogs[join.lookup].numbers, column=column)
                )
        return columns

    def multiplied(self, factor_columns: Mapping[str, Floats], rows: int) -> Floats:
        """Multiply the factor columns of each further measure."""
        products = [
            reduce(np.multiply, [factor_columns[column] for column in product])
            for product in self.layout.measures.products
        ]
        if len(products) == 1:
            return products[0][None]  # without a copy
        return np.array(products).reshape(len(products), rows)

    def _looked_up(self, join: Join, columns: Batch, find: Callable[[Coded], NDArray[Any]]) -> NDArray[Any]:
        """A SKU's rows mostly follow each other, and then only the first of them is looked up."""
        key = LookupKey.of_join(self.layout.table, join)
        if join.time is None and len(join.keys) == 1:
            column = columns[join.keys[0]]
            labels = comparable(column)
            changes = labels[1:] != labels[:-1]
            if _LEAST_RUN * np.count_nonzero(changes) < len(labels):
                starts = np.append(0, np.flatnonzero(changes) + 1)
                firsts = find(key.of({join.keys[0]: column.take(starts)}))
                return np.repeat(firsts, np.diff(starts, append=len(labels)))
        return find(key.of(columns))
