"""Sums a released table by some of its columns and periods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reconciliation import limits
from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.classes import Classes
from reconciliation.data.coverage import Coverage
from reconciliation.data.over_time import combined, uncovered
from reconciliation.data.periods.spans import Span
from reconciliation.data.rows import numbers
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS
from reconciliation.release.reading import Opened
from reconciliation.sources.parts import Batch, labelled
from reconciliation.text import nearest, shown


@dataclass(frozen=True)
class Totals:
    keys: Keys  # with the columns as they were asked for
    values: Floats
    partial_periods: Sequence[str]  # of which the table lacks some days
    span: Span | None  # the days that each total is of, if no period was asked for


def totals_by(opened: Opened, table: str, by: Sequence[str]) -> Totals:
    """Give the published totals. The table is read only if its classes' totals cannot give them."""
    coverage = opened.table(table).coverage
    key_of = {column: opened.plan.column_key(column) for column in by}
    _check_columns(coverage, key_of)
    labels = [key for key in key_of.values() if key not in GRAINS]
    margin = coverage.margin_for(labels)
    reads_rows = opened.plan.output.whole_units or not set(labels) <= set(margin.whole_labels)
    if reads_rows:
        margin = coverage

    divisions = [margin.division(grain) for grain in GRAINS if grain in key_of.values()]
    entries = combined(margin, margin.entries([key for key in labels if key in margin.whole_labels], divisions))
    if reads_rows:
        by_row = [key for key in labels if key not in margin.whole_labels]
        places = (entries.classes, np.arange(len(entries.classes)))
        shares = sp.csr_array((entries.shares, places), (margin.size, len(entries.classes)))
        keys, values = _added(_batch_totals(opened, table, by_row, entries.keys, shares))
    else:
        keys, values = _summed(entries.keys, entries.values(opened.totals[opened.model.columns[margin.layout.name]]))

    periods = [entries.periods[key] for key in keys.columns[divisions[0].grain].labels.to_pylist()] if divisions else []
    partial = uncovered(margin, periods, margin.span(divisions[0])) if divisions else []
    asked = Keys({column: keys.columns[key] for column, key in key_of.items()}, keys.size)
    return Totals(asked, values, sorted(period.key for period in partial), None if divisions else margin.span())


def _check_columns(coverage: Coverage, key_of: dict[str, str]) -> None:
    layout = coverage.layout
    known = [*layout.dimensions, *(key for margin in coverage.margins for key in margin.whole_labels)]
    known += GRAINS[GRAINS.index(coverage.grain) :] if coverage.grain else ()
    for column, key in key_of.items():
        if key not in known:
            names = dict.fromkeys(map(layout.name_of, known))
            raise Refused(f"{layout.table} cannot be summed by {shown(column)}. {nearest(column, names)}")


def _batch_totals(
    opened: Opened, table: str, by_row: Sequence[str], entry_keys: Keys, shares: sp.csr_array
) -> Iterator[tuple[Keys, Floats]]:
    """`shares` says how much each class counts toward each entry. `by_row` are the labels that the entries lack."""
    layout = opened.table(table).layout
    for batch, classes in opened.rows(table):
        labels = {key: _labels(opened.table(table), batch, key) for key in by_row}
        counted = shares[classes].tocoo()  # a week in two months comes twice
        columns = {key: column.take(counted.col) for key, column in entry_keys.columns.items()}
        columns |= {key: column.take(counted.row) for key, column in labels.items()}
        yield _summed(Keys(columns, counted.nnz), numbers(batch[layout.value])[counted.row] * counted.data)


def _labels(table: Classes, batch: Batch, key: str) -> Coded:
    """Give a column of the rows. If they lack it, a further margin of a swept table looks it up."""
    if key not in batch:
        margin = next(margin for margin in table.further if key in margin.coverage.whole_labels)
        batch, _ = margin.scanner.class_columns(batch, [key])
    return labelled(batch[key])


def _added(by_batch: Iterator[tuple[Keys, Floats]]) -> tuple[Keys, Floats]:
    """Add up the batches' totals, whenever they have grown to twice the keys that the result may have."""

    def add(pieces: Sequence[tuple[Keys, Floats]]) -> tuple[Keys, Floats]:
        return _summed(Keys.joined([keys for keys, _ in pieces]), np.concatenate([values for _, values in pieces]))

    pending: list[tuple[Keys, Floats]] = []
    for piece in by_batch:
        pending.append(piece)
        if sum(keys.size for keys, _ in pending) > 2 * limits.SUMMED_KEYS:
            pending = [add(pending)]
    return add(pending)


def _summed(keys: Keys, values: Floats) -> tuple[Keys, Floats]:
    key_numbers, distinct = keys.distinct()
    if distinct.size > limits.SUMMED_KEYS:
        raise Refused(f"These columns make over {limits.SUMMED_KEYS:,} totals. Name fewer, or use `reconcile export`.")
    return distinct, sums(key_numbers, values, distinct.size)
