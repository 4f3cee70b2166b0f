"""Turns a table with a column for each period, or for each label under `stack`, into one with a row for each."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.plan import GRAINS
from reconciliation.sources.parts import is_number, is_text
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.header import Row, no_header
from reconciliation.sources.sheets.values import looks_like_number, typed_numbers
from reconciliation.sources.totals import is_total
from reconciliation.text import fold, nearest, shown

_TOTAL = re.compile(r"(.*[ _])?((sub)?total[es]?|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?)([ _].*)?|all")
_SAMPLE_ROWS = 100


def is_total_column(name: str, names: list[str], stacked: list[str]) -> bool:
    """Say whether a column is named like a total of the stacked ones.

    Before those, a vaguer word such as `Result Group` is more likely the name of some labels.
    """
    if _TOTAL.fullmatch(fold(name)):
        return True
    return is_total(name) and names.index(name) > names.index(stacked[0])


def _first_cells(column: pa.ChunkedArray) -> list[str]:
    return [str(cell) for cell in column[:_SAMPLE_ROWS].to_pylist() if cell not in (None, "")]


class Wide:
    """Sorts a wide table's columns into those that are stacked, totals that are dropped, and others that are kept."""

    def __init__(self, what: str, names: list[str], roles: Roles) -> None:
        self._what = what
        self._roles = roles
        self._names = names
        self._new_names = [str(roles.stacked_under), roles.value]
        self.in_words = "its periods" if roles.wide else "the columns of `stack`"
        self.stacked = [name for name in names if roles.is_stacked(name)]
        if not self.stacked:
            raise no_header(what, [Row(1, names)], roles)
        labels = set(map(roles.stacked_label, self.stacked))
        for label in roles.stack.values():
            if label not in labels:
                raise Refused(f"{what} has no column {shown(label)}, which `stack` lists. {nearest(label, names)}")
        self.totals: list[str] = []
        self._kept: list[str] = []
        for name in names:
            if name in self.stacked:
                continue
            if is_total_column(name, names, self.stacked) and not roles.is_mentioned(name):
                self.totals.append(name)
            else:
                self._check_name_is_free(name)
                self._kept.append(name)

    def _check_name_is_free(self, name: str) -> None:
        if fold(self._roles.renamed(name)) in map(fold, self._new_names):
            setting = "wide" if self._roles.wide else "stack"
            raise Refused(
                f"{self._what} has a column {shown(name)}, and `{setting}` would make another of that name. "
                f"Remove `{setting}` if the table has a row for each {self._new_names[0]}, or else `rename` the column."
            )

    def check(self, table: pa.Table) -> None:
        """Refuse labels that would be dropped as a total, and a column whose forecasts would pass for labels."""
        for name in self.totals:
            cells = _first_cells(table[name])
            if cells and not any(looks_like_number(cell) for cell in cells):
                raise Refused(
                    f"{self._what} has labels such as {shown(cells[0])} in the column {shown(name)}, which is named "
                    "like a total. Give it another name with `rename`, or list it under `ignore`."
                )
        for name in self._kept:
            cells = _first_cells(table[name]) if self._may_hold_values(name) else []
            if not cells or not all(looks_like_number(cell) for cell in cells):
                continue
            fault = "which `stack` does not list. Add it there"
            if self._roles.wide:
                fault = f"whose header is not a {self._roles.wide} as {shown(self.stacked[0])} is. "
                fault += "Correct it with `rename`"
            raise Refused(
                f"{self._what} has numbers in the column {shown(name)}, {fault}, list it under `ignore`, "
                "or move it to the front if it holds labels."
            )

    def _may_hold_values(self, name: str) -> bool:
        """Say whether a column that the plan does not know follows a stacked one, or may be a first period."""
        if self._roles.is_mentioned(name) or fold(name) in GRAINS:
            return False
        position = self._names.index(name)
        first_stacked = self._names.index(self.stacked[0])
        if position == first_stacked - 1:
            return bool(self._roles.wide and re.search(r"\d\d", name))
        return position > first_stacked

    def long(self, table: pa.Table) -> pa.Table:
        """Make a row of each stacked cell: row by row, and then from left to right. An empty cell makes no row."""
        rows = np.repeat(np.arange(len(table)), len(self.stacked))
        columns = np.tile(np.arange(len(self.stacked)), len(table))
        are_numbers = self._roles.is_number(self.stacked[0])
        chunks = []
        for name in self.stacked:
            chunks += (table[name] if are_numbers else _as_labels(table[name])).chunks
        end_to_end = pa.chunked_array(chunks, pa.float64() if are_numbers else pa.string())
        values = end_to_end.take(columns * len(table) + rows)
        if values.null_count:
            is_filled = values.is_valid().to_numpy()
            rows = rows[is_filled]
            columns = columns[is_filled]
            values = values.drop_null()
        labels = pa.array([self._roles.stacked_label(name) for name in self.stacked]).take(columns)
        kept = [table[name].take(rows) for name in self._kept]
        return pa.table([*kept, labels, values], [*self._kept, *self._new_names])


def unpivot(what: str, table: pa.Table, roles: Roles, decimal: str | None) -> pa.Table:
    """Return the long form of a typed table, with float64 where it expects numbers. A column of totals is dropped."""
    wide = Wide(what, table.column_names, roles)
    wide.check(table)
    for position, name in enumerate(table.column_names):
        if roles.is_number(name):
            table = table.set_column(position, name, _as_floats(what, name, table[name], decimal))
    return wide.long(table)


def _as_labels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    labels = column.cast(pa.string())
    return pc.if_else(pc.equal(labels, ""), None, labels)


def _as_floats(what: str, name: str, column: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if is_text(kind):
        column = typed_numbers(what, name, column, decimal)
    elif not is_number(kind) and not pa.types.is_null(kind):
        raise Refused(f"{what}: the column {shown(name)} holds {kind}, not numbers. Deliver it as numbers.")
    floats = column.cast(pa.float64(), safe=False)
    return pc.if_else(pc.is_nan(floats), None, floats)  # NaN is a pivoted frame's empty cell
