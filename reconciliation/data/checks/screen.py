"""Keeps unusable rows from the survey, and counts and samples them. `faults.py` puts them in words."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._survey import are_sound
from reconciliation.compute.arrays.keys import as_text, positions
from reconciliation.data.checks.label_test import LabelTest
from reconciliation.data.rows import Weigher, as_rows, numbers
from reconciliation.data.scanner import Scanner, row_keys
from reconciliation.limits import MAGNITUDE
from reconciliation.sources.filters import Matched
from reconciliation.sources.parts import Batch, Part, is_text, labelled, length

_SAMPLES = 3


class Fault(NamedTuple):
    """One thing that can be wrong with a row."""

    kind: Literal[
        "missing", "huge", "not positive", "negative", "empty label", "not in lookup", "lookups differ", "bounds"
    ]
    column: str = ""
    lookup: int = -1
    detail: str = ""  # the setting that must be positive, or what is wrong with the bounds


class FaultyRows(NamedTuple):
    number: int
    samples: list[dict[str, Any]]


@dataclass
class Faults:
    found: dict[Fault, FaultyRows] = field(default_factory=dict)
    matched: Matched = field(default_factory=set)

    def add(self, other: "Faults") -> None:
        self.matched |= other.matched
        for fault, rows in other.found.items():
            self.note(fault, rows)

    def note(self, fault: Fault, rows: FaultyRows) -> None:
        before = self.found.get(fault, FaultyRows(0, []))
        self.found[fault] = FaultyRows(before.number + rows.number, (before.samples + rows.samples)[:_SAMPLES])


class BoundsTest(NamedTuple):
    """A way in which a row's bounds can be impossible to meet."""

    failing: Callable[[RowColumns], Flags | None]  # None if no row can fail
    reason: str  # goes on from "The table has 3 rows", with {keys} for the samples


class UsableRows(NamedTuple):
    """The rows of a batch that have a class. Bad numbers among them are replaced, so that the other checks go on."""

    columns: Batch
    class_columns: Batch
    rows: RowColumns
    factors: Floats


def _crossed_bounds(columns: RowColumns) -> Flags:
    rows = as_rows(columns)
    return np.broadcast_to((rows.lower > rows.upper) | (rows.lower == np.inf) | (rows.upper == -np.inf), columns.size)


def _held_out_of_bounds(columns: RowColumns) -> Flags:
    rows = as_rows(columns)
    return (rows.variance == 0) & ((rows.base < rows.lower) | (rows.base > rows.upper))


# `are_sound` covers these too, so they run only on a batch that it has failed.
_TESTS_OF_UNSOUND_ROWS = (
    BoundsTest(_crossed_bounds, "whose lower bound is above their upper bound: {keys}. Correct `lower` or `upper`."),
    BoundsTest(
        _held_out_of_bounds,
        "held at a value outside their bounds: {keys}. A row is held by `fixed`, or by a zero forecast "
        "when `epsilon` is 0. Release them, or change `lower` or `upper` (`lower: null` allows negative values).",
    ),
)


class Screen:
    """Screens one part. What is wrong with its rows ends up in `faults`."""

    def __init__(self, scanner: Scanner, weigher: Weigher, bounds_tests: Sequence[BoundsTest]) -> None:
        self.faults = Faults()
        self._scanner, self._layout = scanner, scanner.layout
        self._weigher, self._inputs = weigher, weigher.row_inputs(scanner.layout)
        self._bounds_tests = bounds_tests
        self._blank = LabelTest(_is_blank)

    def usable_rows(self, part: Part) -> Iterator[UsableRows]:
        columns = [*self._layout.dimensions, *self._inputs.columns, *self._scanner.factor_inputs]
        for batch in self._scanner.batches(part, [*columns, *self._scanner.class_inputs], self.faults.matched):
            if usable := self._screened(batch):
                yield usable

    def _screened(self, batch: Batch) -> UsableRows | None:
        rows = self._weigher.weigh_unclassed(self._layout, batch)
        is_sound = are_sound(rows, MAGNITUDE)
        if not is_sound:
            batch = self._with_harmless_numbers(batch)
            rows = self._weigher.weigh_unclassed(self._layout, batch)
        class_columns, absent = self._scanner.class_columns(batch)
        classless = self._without_class(batch, class_columns, absent)
        if classless is not None:
            rest = {key: column.filter(~classless) for key, column in batch.items()}
            return self._screened(rest) if length(rest) else None
        for test in self._bounds_tests if is_sound else (*_TESTS_OF_UNSOUND_ROWS, *self._bounds_tests):
            self._note(Fault("bounds", detail=test.reason), test.failing(rows), batch)
        self._check_repeats(batch, class_columns)
        factors = self._scanner.factor_columns(batch)
        factors = {key: self._positive("factor", key, column, batch) for key, column in factors.items()}
        return UsableRows(batch, class_columns, rows, self._scanner.multiplied(factors, rows.size))

    def _note(self, fault: Fault, is_faulty: Flags | None, batch: Batch) -> None:
        if is_faulty is not None and is_faulty.any():
            rows = np.flatnonzero(is_faulty)
            self.faults.note(fault, FaultyRows(len(rows), row_keys(self._layout, batch, rows[:_SAMPLES])))

    def _with_harmless_numbers(self, batch: Batch) -> Batch:
        value = self._layout.value
        base = numbers(batch[value])
        self._note(Fault("missing", value), ~np.isfinite(base), batch)
        self._note(Fault("huge", value), np.isfinite(base) & (abs(base) > MAGNITUDE), batch)
        harmless = {value: pa.array(np.where(abs(base) <= MAGNITUDE, base, 0))}
        for setting, key in self._inputs.positive_columns.items():
            harmless[key] = pa.array(self._positive(setting, key, numbers(batch[key]), batch))
        return batch | harmless

    def _positive(self, setting: str, key: str, values: Floats, batch: Batch) -> Floats:
        """Note the values that are not above zero, and give 1 in their place."""
        if values.min() >= 1 / MAGNITUDE and values.max() <= MAGNITUDE:
            return values
        is_good = (values >= 1 / MAGNITUDE) & (values <= MAGNITUDE)
        may_be_zero = setting == "factor" and key in self._layout.measures.may_be_zero
        is_good |= may_be_zero & (values == 0)
        self._note(Fault("negative" if may_be_zero else "not positive", key, detail=setting), ~is_good, batch)
        return np.where(is_good, values, 1)

    def _without_class(self, batch: Batch, class_columns: Batch, absent: Mapping[int, Flags]) -> Flags | None:
        """Flag the rows that lack a label, or give None if there are none."""
        flagged: list[Flags] = []
        for key in self._layout.dimensions:
            is_empty = self._empty(key, batch[key])
            if is_empty is not None and is_empty.any():
                self._note(Fault("empty label", key), is_empty, batch)
                flagged.append(is_empty)
        for join in self._layout.joins.catalogs:
            faults = {Fault("not in lookup", lookup=join.lookup): absent.get(join.lookup)}
            faults |= {Fault("empty label", key): self._empty(key, class_columns[key]) for key in join.columns}
            for fault, is_faulty in faults.items():
                if is_faulty is not None and is_faulty.any():
                    # A row without a key is in no lookup either, and needs no second complaint.
                    self._note(fault, is_faulty & ~np.any(flagged, axis=0), batch)
                    flagged.append(is_faulty)
        return np.any(flagged, axis=0) if flagged else None

    def _empty(self, key: str, column: pa.Array) -> Flags | None:
        """Flag the rows with no label, or give None if that can be ruled out at a glance."""
        if is_text(column.type) and (blank := self._blank.rows(key, column)) is not None:
            return blank
        if column.null_count or pa.types.is_floating(column.type):
            return column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        return None

    def _check_repeats(self, batch: Batch, class_columns: Batch) -> None:
        """A second lookup that gives the same column need not have every key, but must not differ."""
        for join in self._layout.joins.catalogs:
            if not join.repeats:
                continue
            entries = self._scanner.catalog_entries(join, batch | class_columns)
            supplied = self._scanner.catalogs[join.lookup].supplied
            for key in join.repeats:
                first, second = labelled(class_columns[key]), supplied.columns[key].take(entries)
                differs = positions(second.labels, as_text(first.labels))[second.codes] != first.codes
                is_blank = _is_blank(second.labels).to_numpy(zero_copy_only=False)[second.codes]
                self._note(Fault("lookups differ", key, join.lookup), differs & ~is_blank & (entries >= 0), batch)


def _is_blank(labels: pa.Array) -> pa.Array:
    return pc.or_(pc.equal(pc.binary_length(labels), 0), pc.utf8_is_space(labels))
