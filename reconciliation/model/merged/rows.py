"""Reads a merged table's rows, each with what it becomes together with its partners.

Sales says 10 with the variance 1, and finance 16 with the variance 2. Their row has the centre 12 and the variance 2/3.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.rows import pick
from reconciliation.data.layout import Layout
from reconciliation.data.merging import CannotMerge
from reconciliation.data.partners import partner_key
from reconciliation.data.rows import RowInputs, as_rows, flags, floats
from reconciliation.data.scanner import ClassedBatch, row_keys
from reconciliation.errors import NoResult
from reconciliation.model.merged._merge import merge_rows
from reconciliation.model.merged.spelling import SeriesSpelling
from reconciliation.model.rows import RowBatch, RowReader, centred
from reconciliation.sources.parts import Part
from reconciliation.storage import Location
from reconciliation.text import amount, key_text

_SAMPLES = 3
_ROUNDING = 1e-12


class Member(NamedTuple):
    """One of the merged tables, as the table that is read sees it."""

    layout: Layout
    importance: float
    classes: Ints  # for each class of the table that is read, the one that it is merged with here, or -1


class _BoundsCross(NoResult):
    def __init__(self, numbers: Sequence[RowColumns], rows: Ints) -> None:
        super().__init__("The bounds of some merged rows cross.")
        self.numbers, self.rows = numbers, rows


@dataclass(frozen=True, eq=False)
class MergedReader(RowReader):
    members: Sequence[Member]  # itself included, in the same order for every table
    is_zero: Flags  # by class
    spelling: SeriesSpelling

    @property
    def inputs(self) -> RowInputs:
        """All rows share a bound only if all tables do."""
        own, of_all = super().inputs, [self.objective.row_inputs(member.layout) for member in self.members]
        lower = own.lower if all(inputs.lower == own.lower for inputs in of_all) else None
        upper = own.upper if all(inputs.upper == own.upper for inputs in of_all) else None
        return replace(own, lower=lower, upper=upper)

    @property
    def columns(self) -> list[str]:
        given = [key for member in self.members for key in self.keys_of(member).values()]
        return list(dict.fromkeys([*super().columns, *given]))

    def keys_of(self, member: Member) -> dict[str, str]:
        """Give the columns of a member's numbers, each with the key under which this table's batches have it."""
        keys = number_columns(member.layout, self.objective.row_inputs(member.layout))
        table = member.layout.table
        return {key: key if table == self.layout.table else partner_key(table, key) for key in keys}

    def batches(self, part: Part, class_cache: Location | None, also: Sequence[str] = ()) -> Iterator[RowBatch]:
        """Raise NoResult if some row has no value that suits all tables."""
        try:
            yield from super().batches(part, class_cache, also)
        except _BoundsCross:
            self._raise_with_labels(part, class_cache)

    def _raise_with_labels(self, part: Part, class_cache: Location | None) -> None:
        """Most passes read no labels, so naming the rows takes another reading."""
        for batch in self.classed_batches(part, class_cache, self.layout.dimensions):
            try:
                self.weighed(batch)
            except _BoundsCross as crossing:
                gaps, sizes = self._gaps(batch, crossing.numbers, crossing.rows)
                if (gaps <= _ROUNDING * sizes).all():  # a constraint can be missed by that, but not merged rows
                    raise CannotMerge(self.layout.merged) from None
                raise NoResult(self._conflict_in_words(batch, crossing.numbers, crossing.rows, gaps)) from None

    def _gaps(self, batch: ClassedBatch, numbers: Sequence[RowColumns], rows: Ints) -> tuple[Floats, Floats]:
        """Give how far the least value that some rows may take is above the most, and the size of the former."""
        owners = batch.classes[batch.local[rows]]
        most = np.where(self.is_zero[owners], 0, np.inf)
        least = -most
        for member, own in zip(self.members, numbers):
            theirs, takes_part = as_rows(own).take(rows), member.classes[owners] >= 0
            np.maximum(least, np.where(theirs.variance == 0, theirs.base, theirs.lower), out=least, where=takes_part)
            np.minimum(most, np.where(theirs.variance == 0, theirs.base, theirs.upper), out=most, where=takes_part)
        return least - most, abs(least)

    def weighed(self, batch: ClassedBatch) -> RowBatch:
        own, rows = super().weighed(batch), len(batch.local)
        numbers = list(self.numbers_by_member(own))
        scales = np.array([(member.classes[batch.classes] >= 0) / member.importance for member in self.members])
        merged = batch_array(4 * rows, np.float64).reshape(4, rows)
        merge_rows(numbers, scales, self.is_zero[batch.classes].view(np.uint8), batch.local, merged)
        centres, weights, lower, upper = merged
        if lower.max(initial=0) == np.inf:  # the kernel's mark of a conflict
            raise _BoundsCross(numbers, np.flatnonzero(lower == np.inf))
        inputs = self.inputs
        lower, upper = (each if all is None else all for each, all in ((lower, inputs.lower), (upper, inputs.upper)))
        return replace(own, merged=RowColumns(centres, lower, upper, 0, 0.0, weights, None))

    def numbers_by_member(self, batch: RowBatch) -> Iterator[RowColumns]:
        """Weigh the rows as each table does. Where one lacks them, its numbers mean nothing."""
        for member in self.members:
            if member.layout.table == self.layout.table:
                yield centred(batch.numbers, batch.offset)
                continue
            columns = batch.columns | self.spelling.in_words_of(member.layout.table, self.layout.table, batch.columns)
            columns |= {key: batch.columns[given] for key, given in self.keys_of(member).items()}
            theirs = ClassedBatch(columns, batch.local, np.maximum(member.classes[batch.classes], 0))
            terms = self.objective.weigh(member.layout, theirs, batch.factors)
            yield centred(terms.for_kernels(), terms.offset)

    def explain(self, row: RowBatch, unbounded_value: float) -> list[str]:
        [owner], sentences, is_alone = row.classes, [], True
        for member, numbers in zip(self.members, self.numbers_by_member(row)):
            table, theirs = member.layout.table, as_rows(numbers)
            if table == self.layout.table:
                continue
            if member.classes[owner] < 0:
                outcome = "which counts as no demand" if self.is_zero[owner] else "so it has no say"
                sentences.append(f"{table} is not tied to this row, {outcome}.")
                continue
            said, is_alone = floats(row.columns[partner_key(table, member.layout.value)])[0], False
            is_stopped = theirs.variance[0] == 0 or theirs.clip(np.array([unbounded_value]))[0] != unbounded_value
            room = f" There it {_room_in_words(numbers, 0)}." if is_stopped else ""
            sentences.append(f"It must equal the same row of {table}, which said {amount(said)}.{room}")
        merged = as_rows(row.solved)
        if not is_alone and merged.variance[0] > 0:
            sentences.append(f"By their weights, they meet at {amount(merged.base[0])}.")
        return sentences

    def _conflict_in_words(self, batch: ClassedBatch, numbers: Sequence[RowColumns], rows: Ints, gaps: Floats) -> str:
        lines = []
        for row, gap, key in zip(rows, gaps, row_keys(self.layout, batch.columns, rows[:_SAMPLES])):
            owner, findings = batch.classes[batch.local[row]], []
            for member, own in zip(self.members, numbers):
                if member.classes[owner] >= 0:
                    findings.append(f"{member.layout.table} {_room_in_words(own, row)}")
                elif self.is_zero[owner]:
                    findings.append(f"{member.layout.table} lacks it, which means 0")
            lines.append(f"{key_text(key)}: {'; '.join(findings)}. These conflict by {amount(gap)}.")
        remedy = ["Release a `fixed` row or widen a bound in one of them.", *self.objective.explain_conflict()]
        samples = "".join(f"\n  {line}" for line in lines)
        return (
            f"The holds, bounds and overrides cannot all be met. {' = '.join(self.layout.merged)} needs one value for "
            f"each row, and some have none that suits all, such as:{samples}\n{' '.join(remedy)}"
        )


def number_columns(layout: Layout, inputs: RowInputs) -> list[str]:
    """List the columns that a table gives its partners. They have its labels already."""
    return [key for key in dict.fromkeys(inputs.columns) if key not in layout.dimensions]


def given_type(inputs: RowInputs, key: str, kind: pa.DataType) -> np.dtype[Any]:
    if key in inputs.flag_columns:
        return np.dtype(bool)
    return np.dtype(np.float32 if kind == pa.float32() else np.float64)


def as_given(layout: Layout, inputs: RowInputs, key: str, column: pa.Array) -> NDArray[Any]:
    """Read one of those columns as the partners get it."""
    values = flags(layout, {key: column}, key) if key in inputs.flag_columns else floats(column)
    return values.astype(given_type(inputs, key, column.type), copy=False)


def _room_in_words(numbers: RowColumns, row: int) -> str:
    rows = as_rows(numbers)
    if rows.variance[row] == 0:
        return f"is held at {amount(rows.base[row])}"
    ends: dict[str, Floats] = {"at least": pick(rows.lower, row), "at most": pick(rows.upper, row)}
    bounds = [f"{name} {amount(float(end))}" for name, end in ends.items() if np.isfinite(end)]
    return f"must be {' and '.join(bounds)}" if bounds else "is free"
