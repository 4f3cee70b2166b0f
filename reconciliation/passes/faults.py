"""Rows that cannot be used, counted and sampled during the survey."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation import limits
from reconciliation.arrays import Flags
from reconciliation.arrays.keys import Coded
from reconciliation.arrays.rows import Rows
from reconciliation.constraints.layout import Layout
from reconciliation.passes.scanner import numbers, row_keys
from reconciliation.tables.source import Batch, is_text, length

_SAMPLES = 3


@dataclass
class Faults:
    found: dict[tuple[str, Any], tuple[int, list[dict[str, Any]]]] = field(default_factory=dict)

    def add(self, other: "Faults") -> None:
        for kind, (count, samples) in other.found.items():
            before, earlier = self.found.get(kind, (0, []))
            self.found[kind] = before + count, (earlier + samples)[:_SAMPLES]

    def note(self, kind: str, subject: Any, bad: Flags, layout: Layout, batch: Batch) -> None:
        if len(rows := np.flatnonzero(bad)):
            self.found[kind, subject] = len(rows), row_keys(layout, batch, rows[:_SAMPLES])

    def check_numbers(self, layout: Layout, batch: Batch) -> Batch:
        """The batch with harmless stand-ins for bad numbers, so that the other checks can go on."""
        base = numbers(batch[layout.value])
        if not -limits.MAGNITUDE <= base.min() <= base.max() <= limits.MAGNITUDE:
            self.note("value", layout.value, ~np.isfinite(base), layout, batch)
            self.note("huge", layout.value, np.isfinite(base) & (abs(base) > limits.MAGNITUDE), layout, batch)
            base = np.where(abs(base) <= limits.MAGNITUDE, base, 0)
        batch = batch | {layout.value: pa.array(base)}
        if isinstance(layout.importance, str):
            importance = numbers(batch[layout.importance])
            good = (importance >= 1 / limits.MAGNITUDE) & (importance <= limits.MAGNITUDE)
            self.note("importance", layout.importance, ~good, layout, batch)
            batch[layout.importance] = pa.array(np.where(good, importance, 1))
        return batch

    def check_labels(
        self, layout: Layout, batch: Batch, columns: Mapping[str, Coded], absent: Mapping[int, Flags]
    ) -> Flags | None:
        """The rows that have no class, if there are any."""
        unusable = np.zeros(length(batch), bool)
        for key in layout.dimensions:
            if (empty := _empty(batch[key])) is not None:
                self.note("label", key, empty, layout, batch)
                unusable |= empty
        for join in layout.catalogs:
            self.note("absent", join.lookup, absent[join.lookup] & ~unusable, layout, batch)
            unusable |= absent[join.lookup]
            for key in join.columns:
                if (empty := _empty(columns[key].to_arrow())) is not None:
                    self.note("label", key, empty & ~unusable, layout, batch)
                    unusable |= empty
        return unusable if unusable.any() else None

    def check_bounds(self, layout: Layout, batch: Batch, rows: Rows) -> None:
        crossed = (rows.lower > rows.upper) | (rows.lower == np.inf) | (rows.upper == -np.inf)
        if np.any(crossed):
            self.note("crossed", None, np.broadcast_to(crossed, rows.base.shape), layout, batch)
        if rows.variance.min() == 0:
            outside = (rows.variance == 0) & ((rows.base < rows.lower) | (rows.base > rows.upper))
            self.note("held", None, outside, layout, batch)


def _empty(column: pa.Array) -> Flags | None:
    """The rows with no label, or None if that can be ruled out at a glance."""
    empty = None
    if is_text(column.type):
        blank = pc.or_(pc.equal(pc.binary_length(column.dictionary), 0), pc.utf8_is_space(column.dictionary))
        if pc.any(blank).as_py():
            empty = blank.take(column.indices).fill_null(True)
    if empty is None and (column.null_count or pa.types.is_floating(column.type)):
        empty = column.is_null(nan_is_null=True)
    return None if empty is None else empty.to_numpy(zero_copy_only=False)
