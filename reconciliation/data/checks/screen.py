"""Rows that cannot be used, counted and sampled during the survey."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation import limits
from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._survey import are_sound
from reconciliation.compute.arrays.keys import as_text, positions
from reconciliation.compute.arrays.rows import is_bounded
from reconciliation.data.rows import as_rows, numbers, row_columns
from reconciliation.data.scanner import Scanner, row_keys
from reconciliation.review.label_samples import LabelTest
from reconciliation.sources.parts import Batch, is_text, labelled

_SAMPLES = 3


@dataclass
class Faults:
    found: dict[tuple[str, Any], tuple[int, list[dict[str, Any]]]] = field(default_factory=dict)
    excluded: set[tuple[str, str]] = field(default_factory=set)  # the columns and labels that `exclude` matched

    def add(self, other: "Faults") -> None:
        self.excluded |= other.excluded
        for kind, (count, samples) in other.found.items():
            self.note(kind, count, samples)

    def note(self, kind: tuple[str, Any], count: int, samples: list[dict[str, Any]]) -> None:
        before, earlier = self.found.get(kind, (0, []))
        self.found[kind] = before + count, (earlier + samples)[:_SAMPLES]


class Screen:
    """Keeps a part's unusable rows from the rest of the survey, and notes what is wrong with them."""

    def __init__(self, scanner: Scanner) -> None:
        self.faults = Faults()
        self._scanner, self._layout = scanner, scanner.layout
        self._blank = LabelTest(_is_blank)

    def usable(self, batch: Batch) -> tuple[Batch, Batch, RowColumns] | None:
        """The rows that have a class, if there are any: their own columns, their class columns and their numbers."""
        rows = row_columns(self._layout, batch)
        if not (is_sound := are_sound(rows, limits.MAGNITUDE)):
            batch = self._with_harmless_numbers(batch)
            rows = row_columns(self._layout, batch)
        columns, absent = self._scanner.columns(batch)
        if (unusable := self._without_class(batch, columns, absent)) is not None:
            return None if unusable.all() else self.usable({key: one.filter(~unusable) for key, one in batch.items()})
        if not is_sound:
            self._check_bounds(batch)
        if self._layout.is_whole and is_bounded(rows.upper):
            self._note(
                "fractional", None, np.broadcast_to(np.ceil(rows.lower) > np.floor(rows.upper), rows.size), batch
            )
        self._check_repeats(batch, columns)
        return batch, columns, rows

    def factors(self, batch: Batch) -> Floats | None:
        """Of usable rows, with stand-ins for bad ones."""
        columns = self._scanner.factor_columns(batch)
        for key, factor in columns.items():
            if not (factor.min() >= 1 / limits.MAGNITUDE and factor.max() <= limits.MAGNITUDE):
                good = (factor >= 1 / limits.MAGNITUDE) & (factor <= limits.MAGNITUDE)
                self._note("factor", key, ~good, batch)
                columns[key] = np.where(good, factor, 1)
        return self._scanner.factors(batch, columns)

    def _note(self, kind: str, subject: Any, bad: Flags, batch: Batch) -> None:
        if len(rows := np.flatnonzero(bad)):
            self.faults.note((kind, subject), len(rows), row_keys(self._layout, batch, rows[:_SAMPLES]))

    def _with_harmless_numbers(self, batch: Batch) -> Batch:
        """Stand-ins for bad numbers let the other checks go on."""
        layout = self._layout
        base = numbers(batch[layout.value])
        self._note("value", layout.value, ~np.isfinite(base), batch)
        self._note("huge", layout.value, np.isfinite(base) & (abs(base) > limits.MAGNITUDE), batch)
        batch = batch | {layout.value: pa.array(np.where(abs(base) <= limits.MAGNITUDE, base, 0))}
        if isinstance(layout.importance, str):
            importance = numbers(batch[layout.importance])
            good = (importance >= 1 / limits.MAGNITUDE) & (importance <= limits.MAGNITUDE)
            self._note("importance", layout.importance, ~good, batch)
            batch[layout.importance] = pa.array(np.where(good, importance, 1))
        return batch

    def _without_class(self, batch: Batch, columns: Batch, absent: Mapping[int, Flags]) -> Flags | None:
        found: list[Flags] = []

        def note(kind: str, subject: Any, bad: Flags | None, unless_noted: bool) -> None:
            if bad is not None and bad.any():
                self._note(kind, subject, bad & ~np.any(found, axis=0) if unless_noted else bad, batch)
                found.append(bad)

        for key in self._layout.dimensions:
            note("label", key, self._empty(key, batch[key]), unless_noted=False)
        for join in self._layout.catalogs:
            note("absent", join.lookup, absent.get(join.lookup), unless_noted=True)
            for key in join.columns:
                note("label", key, self._empty(key, columns[key]), unless_noted=True)
        return np.any(found, axis=0) if found else None

    def _empty(self, key: str, column: pa.Array) -> Flags | None:
        """The rows with no label, or None if that can be ruled out at a glance."""
        if is_text(column.type) and (blank := self._blank.rows(key, column)) is not None:
            return blank
        if column.null_count or pa.types.is_floating(column.type):
            return column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        return None

    def _check_repeats(self, batch: Batch, columns: Batch) -> None:
        """A second lookup that gives the same column need not have every key, but must not differ."""
        for join in (join for join in self._layout.catalogs if join.repeats):
            entries, supplied = (
                self._scanner.entries(join, batch | columns),
                self._scanner.catalogs[join.lookup].supplied,
            )
            for key in join.repeats:
                ours, theirs = labelled(columns[key]), supplied.columns[key].take(entries)
                differs = positions(theirs.labels, as_text(ours.labels))[theirs.codes] != ours.codes
                is_given = ~_is_blank(theirs.labels).to_numpy(zero_copy_only=False)[theirs.codes] & (entries >= 0)
                self._note("repeat", (join.lookup, key), differs & is_given, batch)

    def _check_bounds(self, batch: Batch) -> None:
        rows = as_rows(row_columns(self._layout, batch))
        crossed = (rows.lower > rows.upper) | (rows.lower == np.inf) | (rows.upper == -np.inf)
        self._note("crossed", None, np.broadcast_to(crossed, rows.base.shape), batch)
        self._note("held", None, (rows.variance == 0) & ((rows.base < rows.lower) | (rows.base > rows.upper)), batch)


def _is_blank(labels: pa.Array) -> pa.Array:
    return pc.or_(pc.equal(pc.binary_length(labels), 0), pc.utf8_is_space(labels))
