"""The rows of A that tie merged tables. A release does not store them, so they are found again, in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.rows import as_rows
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.constraints.assembly import SET_COLUMN
from reconciliation.model.merged.merging import Merging
from reconciliation.model.rows import centred
from reconciliation.release.reading import Opened
from reconciliation.sources.parts import labelled


class _Rows(NamedTuple):
    """Those of all merged tables, end to end."""

    columns: Ints  # of A
    tables: Ints  # their places in the plan
    firsts: Ints  # the first row that each is merged with, which may be itself
    lacking: Ints  # a table that lacks the row, where that makes it zero; or else -1


@dataclass(frozen=True, eq=False)
class RowTies:
    """Each row equals the same row of the first table that has it. That one is zero, where an absent row means so."""

    opened: Opened
    merging: Merging

    @property
    def size(self) -> int:
        model, classes = self.opened.model, self.merging.classes
        return int(
            sum(
                model.tables[table].counts[classes.is_copy(table) | classes.is_zero[model.columns[table]]].sum()
                for table in self._tables
            )
        )

    @property
    def _tables(self) -> list[str]:
        return [layout.table for layout in self.opened.model.layouts if layout.merged]

    def _batches(self, table: str) -> Iterator[ClassedBatch]:
        scanner = self.opened.model.tables[table].scanner
        return (scanner.classed(batch) for batch, _ in self.opened.rows(table, with_partners=True))

    @cached_property
    def _rows(self) -> _Rows:
        model, pieces, start = self.opened.model, [], 0
        for number, (name, table) in enumerate(model.tables.items()):
            if table.layout.merged:
                keys, lacking = self.merging.row_keys(table.layout), self._lacking(name)
                for batch in self._batches(name):
                    hashes, checks = keys.hashes(batch), keys.hashes(batch, seed=1)
                    columns, start = start + np.arange(len(hashes)), start + len(hashes)
                    pieces.append(
                        (
                            hashes.view(np.int64),
                            checks.view(np.int64),
                            columns,
                            np.full(len(hashes), number),
                            lacking[batch.owner],
                        )
                    )
            else:
                start += table.rows
        hashes, checks, columns, tables, lacking = map(np.concatenate, zip(*pieces))
        numbers, _ = group([hashes, checks], len(hashes))
        return _Rows(columns, tables, np.unique(numbers, return_index=True)[1][numbers], lacking)

    def _lacking(self, table: str) -> Ints:
        model, classes = self.opened.model, self.merging.classes
        lacking = np.full(model.tables[table].keys.size, -1)
        for partner in model.tables[table].layout.partners:
            lacking[classes.classes_in(partner, classes.leads_of(table)) < 0] = list(model.tables).index(partner)
        return np.where(classes.is_zero[model.columns[table]] & ~classes.is_copy(table), lacking, -1)

    @cached_property
    def _tied(self) -> tuple[Ints, Ints]:
        """The row that each constraint is for, and the table on its other side."""
        rows = self._rows
        tied = np.flatnonzero((rows.firsts != np.arange(len(rows.firsts))) | (rows.lacking >= 0))
        return tied, np.where(rows.lacking >= 0, rows.lacking, rows.tables[rows.firsts])[tied]

    @property
    def _signs(self) -> Floats:
        """The entry of that row. As in any tie, the earlier table counts plus."""
        tied, others = self._tied
        return np.where(self._rows.tables[tied] < others, 1.0, -1.0)

    def matrix(self) -> sp.csr_array:
        rows, (tied, _), constraints = self._rows, self._tied, np.arange(self.size)
        has_first = rows.firsts[tied] != tied
        places = (
            np.append(constraints, constraints[has_first]),
            rows.columns[np.append(tied, rows.firsts[tied][has_first])],
        )
        width = sum(table.rows for table in self.opened.model.tables.values())
        return sp.csr_array((np.append(self._signs, np.ones(has_first.sum())), places), (self.size, width))

    def keys(self) -> pa.Table:
        model, (tied, others), pieces = self.opened.model, self._tied, []
        for name in self._tables:
            coverage = model.tables[name].coverage
            layout, times = coverage.layout, coverage.own_times
            for batch in self._batches(name):
                columns = {
                    layout.names[key]: times[key].keys.take(batch.owner)
                    if key in times
                    else labelled(batch.columns[key])
                    for key in layout.dimensions
                }
                pieces.append(pa.table(Keys(columns, len(batch.local)).take(np.arange(len(batch.local))).to_arrow()))
        names, own = list(model.tables), self._rows.tables[tied]
        ties = pa.array([f"{first} = {second}" for first in names for second in names])
        sets = ties.take(np.minimum(own, others) * len(names) + np.maximum(own, others)).dictionary_encode()
        return pa.concat_tables(pieces, promote_options="default").take(tied).add_column(0, SET_COLUMN, sets)

    def multipliers(self, prices: Floats) -> Floats:
        """`prices` are what all other constraints put on each column of A. Without the base values, all are NaN.

        Each row gets the price that takes it to its value. What is left over goes to one that cannot move that way.
        """
        if not self.opened.form.keeps_base:
            return np.full(self.size, np.nan)
        rows, (tied, _) = self._rows, self._tied
        pieces = [piece for table in self._tables for piece in self._prices_that_give_values(table)]
        needed, may_fall, may_rise = map(np.concatenate, zip(*pieces))
        needed -= prices[rows.columns]
        left = -sums(rows.firsts, needed, len(needed))[rows.firsts]
        is_stopped = ~np.where(left > 0, may_fall, may_rise) & (rows.lacking[rows.firsts] < 0)
        takers = np.flatnonzero(is_stopped)[np.unique(rows.firsts[is_stopped], return_index=True)[1]]
        needed[takers] += left[takers]
        return np.where(rows.lacking >= 0, -left, needed)[tied] * self._signs

    def _prices_that_give_values(self, table: str) -> Iterator[tuple[Floats, Flags, Flags]]:
        model = self.opened.model
        reader, prices = model.reader(table), model.row_prices(self.opened.dual.shadow_price)[table]
        importance = model.class_terms.importance[model.columns[table].start]
        for written in self._batches(table):
            columns = written.columns | {reader.layout.value: written.columns[reader.layout.base_name]}
            batch = reader.weighed(replace(written, columns=columns))
            own, values = as_rows(centred(batch.numbers, batch.offset)), batch.optimum(prices)
            is_free = own.variance > 0
            yield (
                importance * own.weighted(own.base - values),
                is_free & (values > own.lower),
                is_free & (values < own.upper),
            )
