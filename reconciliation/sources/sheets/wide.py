"""Turns a table with a column for each period into one with a row for each."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.sources.parts import is_number, is_text
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.header import Row, no_header
from reconciliation.sources.sheets.values import looks_like_number, typed_numbers
from reconciliation.sources.totals import is_total
from reconciliation.text import fold, shown

_TOTAL = re.compile(r"(.*[ _])?((sub)?total[es]?|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?)([ _].*)?|all")
_SAMPLE_ROWS = 100


def is_total_column(name: str, names: list[str], periods: list[str]) -> bool:
    """Say whether a column is named like a total of the periods.

    Before the periods, a vaguer word such as `Result Group` is more likely the name of some labels.
    """
    if _TOTAL.fullmatch(fold(name)):
        return True
    return is_total(name) and names.index(name) > names.index(periods[0])


def _first_cells(column: pa.ChunkedArray) -> list[str]:
    return [str(cell) for cell in column[:_SAMPLE_ROWS].to_pylist() if cell not in (None, "")]


class Wide:
    """Sorts a wide table's columns into periods, totals that are dropped, and others that are kept."""

    def __init__(self, what: str, names: list[str], roles: Roles) -> None:
        self._what = what
        self._roles = roles
        self._names = names
        self.periods = [name for name in names if roles.is_period(name)]
        if not self.periods:
            raise no_header(what, [Row(1, names)], roles)

        self.totals: list[str] = []
        self._kept: list[str] = []
        for name in names:
            if name in self.periods:
                continue
            if is_total_column(name, names, self.periods) and not roles.is_mentioned(name):
                self.totals.append(name)
            elif fold(roles.renamed(name)) in (roles.wide, fold(roles.anchor)):
                raise Refused(
                    f"{what} has a column {shown(name)}, and `wide: {roles.wide}` would make another of that name. "
                    "Remove `wide` if the table has a row for each period, or else `rename` the column."
                )
            else:
                self._kept.append(name)

    def check(self, table: pa.Table) -> None:
        """Refuse labels that would be dropped as a total, and a misspelt period, whose forecasts would vanish."""
        for name in self.totals:
            cells = _first_cells(table[name])
            if cells and not any(looks_like_number(cell) for cell in cells):
                raise Refused(
                    f"{self._what} has labels such as {shown(cells[0])} in the column {shown(name)}, which is named "
                    "like a total. Give it another name with `rename`, or list it under `ignore`."
                )
        for name in self._kept:
            if not self._may_be_a_period(name):
                continue
            cells = _first_cells(table[name])
            if cells and all(looks_like_number(cell) for cell in cells):
                raise Refused(
                    f"{self._what} has numbers in the column {shown(name)}, whose header is not a {self._roles.wide} "
                    f"as {shown(self.periods[0])} is. Correct it with `rename`, list it under `ignore`, "
                    "or move it to the front if it holds labels."
                )

    def _may_be_a_period(self, name: str) -> bool:
        """Say whether a column that the plan does not know lies among the periods, or before them with two digits."""
        if self._roles.is_mentioned(name):
            return False
        position = self._names.index(name)
        first_period = self._names.index(self.periods[0])
        if position == first_period - 1:
            return bool(re.search(r"\d\d", name))
        return position > first_period

    def long(self, table: pa.Table) -> pa.Table:
        """Make a row of each cell under the periods, which are floats: row by row, and then from left to right.

        An empty cell makes no row.
        """
        rows = np.repeat(np.arange(len(table)), len(self.periods))
        periods = np.tile(np.arange(len(self.periods)), len(table))
        chunks = []
        for name in self.periods:
            chunks += table[name].chunks
        end_to_end = pa.chunked_array(chunks, table[self.periods[0]].type)
        values = end_to_end.take(periods * len(table) + rows)
        if values.null_count:
            is_filled = values.is_valid().to_numpy()
            rows = rows[is_filled]
            periods = periods[is_filled]
            values = values.drop_null()
        period_labels = pa.array([self._roles.renamed(name) for name in self.periods]).take(periods)
        kept = [table[name].take(rows) for name in self._kept]
        return pa.table([*kept, period_labels, values], [*self._kept, str(self._roles.wide), self._roles.anchor])


def unpivot(what: str, table: pa.Table, roles: Roles, decimal: str | None) -> pa.Table:
    """Return the long form of a typed table, with a float64 value. A column of totals is dropped."""
    wide = Wide(what, table.column_names, roles)
    wide.check(table)
    for position, name in enumerate(table.column_names):
        if roles.is_number(name):
            table = table.set_column(position, name, _as_floats(what, name, table[name], decimal))
    return wide.long(table)


def _as_floats(what: str, name: str, column: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if is_text(kind):
        column = typed_numbers(what, name, column, decimal)
    elif not is_number(kind) and not pa.types.is_null(kind):
        raise Refused(f"{what}: the column {shown(name)} holds {kind}, not numbers. Deliver it as numbers.")
    floats = column.cast(pa.float64(), safe=False)
    return pc.if_else(pc.is_nan(floats), None, floats)  # NaN is a pivoted frame's empty cell
