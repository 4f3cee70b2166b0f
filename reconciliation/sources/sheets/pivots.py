"""Undoes a pivot table's layout: labels that show only where they change, and rows of sums among the others.

Audio        amp   10          Audio   amp   10
             mic   25    ->    Audio   mic   25
Audio Total        35
"""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.errors import Refused
from reconciliation.plan import Quantities
from reconciliation.sources.parts import with_plain_text
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Sheet
from reconciliation.sources.sheets.outlines import adds_up, refuse_outline
from reconciliation.sources.totals import is_total
from reconciliation.text import counted, fold, listed, shown

_VALUE_FIELD = re.compile(  # `Sum of units`, in Excel's languages
    r"(?:sum(?:me|ma|a)?|som(?:me|ma|a)?|součet|сумма|toplam) (?:of|von|de|di|van|av|af|z|по|[-/]) .+"
    r"|(?:求和项|加總|合計|합계|summa|összeg) ?[:/-] ?.+"
)
_GRAND = re.compile(r"(?i)\b(grand|général|general|global|complessivo|geral|общий)\b")
_MOST_ROWS = 2**20  # of a worksheet

Labels = tuple[str, ...]


def without_pivot_layout(
    what: str, sheet: Sheet, batches: Iterator[Batch], file: Quantities, roles: Roles, notes: list[str]
) -> Iterator[Batch]:
    """Flatten a sheet whose first batch shows it to be a pivot table, and pass any other on as it is.

    The batches already have their numbers typed.
    """
    first = next(batches)
    batches = chain([first], batches)
    label_names = list(takewhile(lambda name: not roles.is_number(name), sheet.names))
    value_names = [name for name in sheet.names if roles.is_anchor(name)]
    has_flags = any(roles.is_flag(name) for name in label_names)
    if file.pivot is False or not label_names or not len(first.table) or has_flags:
        return batches

    table = _spelt_out(first).table
    if len(label_names) == 1 and file.subtotals == "refuse":
        [name] = label_names
        dropped = [label for label in table[name].unique().to_pylist() if roles.is_dropped(name, label)]
        refuse_outline(what, name, table[name], _values(table, value_names), dropped)
    has_value_field = any(_VALUE_FIELD.fullmatch(fold(cell)) for cell in (*sheet.captions, *sheet.names))
    if file.pivot or has_value_field or _has_gaps_and_totals(table, label_names, value_names, roles):
        return _flattened(what, batches, label_names, value_names, file, roles, notes)
    return batches


def _spelt_out(batch: Batch) -> Batch:
    return Batch(batch.table.cast(with_plain_text(batch.table.schema)), batch.lines)


def _values(table: pa.Table, names: Sequence[str]) -> Floats:
    return np.column_stack([table[name].to_numpy() for name in names])


def _has_gaps_and_totals(table: pa.Table, label_names: list[str], value_names: list[str], roles: Roles) -> bool:
    """Say whether some labels are left out as repeats, and some row that is named like a total adds up."""
    if not any(pc.any(pc.equal(table[name], "")).as_py() for name in label_names[:-1]):
        return False
    pivot = _Pivot(table, label_names, value_names, roles)
    labels_of_sums = chain.from_iterable(pivot.written_labels[row] for row in np.flatnonzero(pivot.is_sum))
    return pivot.has_gaps and any(is_total(label) for label in labels_of_sums)


def _flattened(
    what: str,
    batches: Iterator[Batch],
    label_names: list[str],
    value_names: list[str],
    file: Quantities,
    roles: Roles,
    notes: list[str],
) -> Iterator[Batch]:
    """Yield the whole sheet as one batch, with all its labels and without its sums."""
    loaded: list[Batch] = []
    rows = 0
    for batch in batches:
        loaded.append(_spelt_out(batch))
        rows += len(batch.table)
        if rows > _MOST_ROWS:  # no pivot table is so long
            if file.pivot:
                raise Refused(f"{what} has more than {_MOST_ROWS:,} rows, the limit for `pivot`. Export its source.")
            yield from chain(loaded, batches)
            return

    table = pa.concat_tables(batch.table for batch in loaded)
    lines = np.concatenate([batch.lines for batch in loaded])
    pivot = _Pivot(table, label_names, value_names, roles)
    for name, column in zip(label_names, zip(*pivot.labels)):
        table = table.set_column(table.column_names.index(name), name, pa.array(column, pa.string()))
    if pivot.has_gaps:
        notes.append(f"{what}: read as a pivot table, where an empty label is the one above it.")

    is_dropped = pivot.is_sum if file.subtotals == "refuse" else np.zeros(rows, bool)
    dropped_rows = np.flatnonzero(is_dropped)
    if len(dropped_rows):
        names = dict.fromkeys(shown(_last_label(pivot.written_labels[row])) for row in dropped_rows)
        notes.append(f"{what}: left out {counted(len(dropped_rows), 'row')} that sum others ({listed(names, 3)}).")
    yield Batch(table.filter(~is_dropped), lines[~is_dropped])


def _last_label(labels: Labels) -> str:
    return next(label for label in reversed(labels) if label)


class _Pivot:
    """Reads a table as a pivot table: it has each row's labels as written and in full, and knows the sums."""

    def __init__(self, table: pa.Table, label_names: list[str], value_names: list[str], roles: Roles) -> None:
        self._label_names = label_names
        self._roles = roles
        self.written_labels: list[Labels] = list(zip(*(table[name].to_pylist() for name in label_names)))
        self.labels = self._filled_down()
        self.has_gaps = self.labels != self.written_labels
        self.is_sum = self._find_sums(np.nan_to_num(_values(table, value_names)))

    def _filled_down(self) -> list[Labels]:
        """Fill in the labels to the left of each row's first one, since only those are left out as repeats."""
        rows = []
        above: Labels = ("",) * len(self._label_names)
        for labels in self.written_labels:
            first = next((position for position, label in enumerate(labels) if label), 0)
            if not self._is_listed(labels[:first]):
                labels = above[:first] + labels[first:]
            rows.append(labels)
            above = labels
        return rows

    def _find_sums(self, values: Floats) -> Flags:
        """Mark the rows that lack their last labels or are named like a total, and that equal the rows under them."""
        depths = [_depth_of_sum(labels) for labels in self.labels]
        leaves_by_prefix: dict[Labels, list[int]] = {}
        for row, labels in enumerate(self.labels):
            if depths[row] is None:
                for length in range(len(labels)):
                    leaves_by_prefix.setdefault(labels[:length], []).append(row)

        is_sum = np.zeros(len(values), bool)
        last_leaf = self.labels[0]
        for row, (labels, depth) in enumerate(zip(self.labels, depths)):
            if depth is None:
                last_leaf = labels
            elif any(labels) and not self._is_listed(labels):
                # Below its group, `Toys Total` stands where `Toys` did, and SAP's `Result` one column further on.
                prefixes = (labels[:depth], last_leaf[: depth + 1])
                groups = [leaves_by_prefix[prefix] for prefix in prefixes if prefix in leaves_by_prefix]
                is_heading = bool(groups) and not labels[depth] and not values[row].any()
                is_sum[row] = is_heading or any(adds_up(values[row], values[leaves]) for leaves in groups)
        return is_sum

    def _is_listed(self, labels: Labels) -> bool:
        return any(map(self._roles.is_listed, self._label_names, labels))


def _depth_of_sum(labels: Labels) -> int | None:
    """Return the position of a row's first label that is empty or names a total, or None for a row that is no sum.

    A row that has all its labels is a sum only if the last one says nothing else: `Total Care` is a product.
    """
    depth = next((position for position, label in enumerate(labels) if not label or is_total(label)), None)
    if depth is not None and all(labels):
        words = _GRAND.sub("", labels[-1]).split()
        if not all(is_total(word) for word in words):
            return None
    return depth
