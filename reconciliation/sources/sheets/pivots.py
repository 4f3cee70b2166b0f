"""A pivot table's layout: labels that show only where they change, and rows of sums among the others."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.errors import Refused
from reconciliation.plan import Quantities
from reconciliation.sources.parts import LABELS
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Sheet
from reconciliation.sources.sheets.outlines import adds_up, refuse_outline
from reconciliation.sources.totals import is_total
from reconciliation.text import counted, fold, listed, shown

_VALUE_FIELD = re.compile(
    r"(?:sum(?:me|ma|a)?|som(?:me|ma|a)?|součet|сумма|toplam) (?:of|von|de|di|van|av|af|z|по|[-/]) .+"
    r"|(?:求和项|加總|合計|합계|summa|összeg) ?[:/-] ?.+"
)
_MOST_ROWS = 2**20  # of a worksheet

Labels = tuple[str, ...]


def without_pivot_layout(
    what: str, sheet: Sheet, batches: Iterator[Batch], file: Quantities, roles: Roles, notes: list[str]
) -> Iterator[Batch]:
    """`batches` have their numbers typed. Any but a pivot table's pass as they are."""
    first = next(batches)
    batches = chain([first], batches)
    labels = list(takewhile(lambda name: not roles.is_number(name), sheet.names))
    values = list(filter(roles.is_anchor, sheet.names))
    if file.pivot is False or not labels or not len(first.table) or any(map(roles.is_flag, labels)):
        return batches
    first = _spelt_out(first)
    if len(labels) == 1 and file.subtotals == "refuse":
        refuse_outline(what, labels[0], first.table[labels[0]], _values(first.table, values), roles.excluded(labels[0]))
    is_named_so = any(_VALUE_FIELD.fullmatch(fold(cell)) for cell in (*sheet.captions, *sheet.names))
    has_blanks = any(pc.any(pc.equal(first.table[name], "")).as_py() for name in labels[:-1])
    if not (file.pivot or is_named_so or has_blanks):
        return batches
    if not (file.pivot or is_named_so):
        pivot = _Pivot(first.table, labels, values, roles)
        names_of_sums = (label for row in np.flatnonzero(pivot.sums) for label in pivot.own[row])
        if not (pivot.filled and any(map(is_total, names_of_sums))):
            return batches
    return _flattened(what, batches, labels, values, file, roles, notes)


def _spelt_out(batch: Batch) -> Batch:
    schema = pa.schema(field.with_type(pa.string()) if field.type == LABELS else field for field in batch.table.schema)
    return Batch(batch.table.cast(schema), batch.lines)


def _values(table: pa.Table, names: Sequence[str]) -> Floats:
    return np.column_stack([table[name].to_numpy() for name in names])


def _flattened(
    what: str,
    batches: Iterator[Batch],
    labels: list[str],
    values: list[str],
    file: Quantities,
    roles: Roles,
    notes: list[str],
) -> Iterator[Batch]:
    held: list[Batch] = []
    for batch in batches:
        held.append(_spelt_out(batch))
        if sum(len(one.table) for one in held) > _MOST_ROWS:
            if file.pivot:
                raise Refused(f"{what} has more than {_MOST_ROWS:,} rows, the limit for `pivot`. Export its source.")
            yield from chain(held, batches)
            return
    table, lines = pa.concat_tables(one.table for one in held), np.concatenate([one.lines for one in held])
    pivot = _Pivot(table, labels, values, roles)
    for name, column in zip(labels, zip(*pivot.labels)):
        table = table.set_column(table.column_names.index(name), name, pa.array(column, pa.string()))
    if pivot.filled:
        notes.append(f"{what}: read as a pivot table, where an empty label is the one above it.")
    dropped = pivot.sums & (file.subtotals == "refuse")
    if dropped.any():
        names = dict.fromkeys(shown(next(filter(None, reversed(pivot.own[row])))) for row in np.flatnonzero(dropped))
        notes.append(f"{what}: left out {counted(int(dropped.sum()), 'row')} that sum others ({listed(names, 3)}).")
    yield Batch(table.filter(~dropped), lines[~dropped])


class _Pivot:
    def __init__(self, table: pa.Table, names: list[str], values: list[str], roles: Roles) -> None:
        self.own: list[Labels] = list(zip(*(table[name].to_pylist() for name in names)))
        self._excluded = [roles.excluded(name) for name in names]
        self.labels = list(self._filled_down())
        self.filled = self.labels != self.own
        self.sums = self._sums(np.nan_to_num(_values(table, values)))

    def _filled_down(self) -> Iterator[Labels]:
        """Only the labels to the left of a row's first are left out as repeats."""
        above: Labels = ("",) * len(self._excluded)
        for row in self.own:
            first = next((at for at, label in enumerate(row) if label), 0)
            if not any("" in labels for labels in self._excluded[:first]):
                row = above[:first] + row[first:]
            yield (above := row)

    def _sums(self, values: Floats) -> Flags:
        """The rows that lack their last labels or are named like a total, and that equal the rows under them."""
        depths = [
            next((at for at, label in enumerate(row) if not label or is_total(label)), None) for row in self.labels
        ]
        is_leaf = [
            depth is None or (all(row) and not _is_only_a_word(row[-1])) for row, depth in zip(self.labels, depths)
        ]
        groups: dict[Labels, list[int]] = {}
        for at, row in enumerate(self.labels):
            for length in range(len(row)) if is_leaf[at] else ():
                groups.setdefault(row[:length], []).append(at)
        found, previous = np.zeros(len(values), bool), self.labels[0]
        for at, (row, depth) in enumerate(zip(self.labels, depths)):
            if depth is None or is_leaf[at]:
                previous = row
            elif any(row) and not any(label in labels for label, labels in zip(row, self._excluded)):
                # Below its group, `Toys Total` stands where `Toys` did, and SAP's `Result` one column further on.
                keys = [key for key in (row[:depth], previous[: depth + 1]) if key in groups]
                is_heading = bool(keys) and not row[depth] and not values[at].any()
                found[at] = is_heading or any(adds_up(values[at], values[groups[key]]) for key in keys)
        return found


def _is_only_a_word(label: str) -> bool:
    """In a row that has all its labels, `Total Care` is a product."""
    return all(
        map(is_total, re.sub(r"(?i)\b(grand|général|general|global|complessivo|geral|общий)\b", "", label).split())
    )
