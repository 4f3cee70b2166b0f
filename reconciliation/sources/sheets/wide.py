"""A table with a column for each period, turned into one with a row for each."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.sources.parts import is_text
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.header import no_header
from reconciliation.sources.sheets.values import looks_like_number, typed_numbers
from reconciliation.sources.totals import is_total
from reconciliation.text import fold, shown

_TOTAL = re.compile(r"(.*[ _])?((sub)?total[es]?|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?)([ _].*)?|all")
_SAMPLE_ROWS = 100


def is_total_column(name: str, names: list[str], periods: list[str]) -> bool:
    """Before the periods, a vaguer word such as `Result Group` is more likely the name of some labels."""
    return bool(_TOTAL.fullmatch(fold(name))) or (is_total(name) and names.index(name) > names.index(periods[0]))


def _sample(column: pa.ChunkedArray) -> list[str]:
    return [str(cell) for cell in column[:_SAMPLE_ROWS].to_pylist() if cell not in (None, "")]


class Wide:
    def __init__(self, what: str, names: list[str], roles: Roles) -> None:
        self._what, self._roles, self._names = what, roles, names
        self.periods = [name for name in names if roles.is_period(name)]
        if not self.periods:
            raise no_header(what, [(1, names)], roles)
        others = [name for name in names if name not in self.periods]
        self.totals = [name for name in others if is_total_column(name, names, self.periods)]
        self.totals = [name for name in self.totals if not roles.is_mentioned(name)]
        self._kept = [name for name in others if name not in self.totals]
        for name in self._kept:
            if fold(roles.renamed(name)) in (roles.wide, fold(roles.anchor)):
                raise Refused(
                    f"{what} has a column {shown(name)}, and `wide: {roles.wide}` would make another of that name. "
                    "Remove `wide` if the table has a row for each period, or else `rename` the column."
                )

    def check(self, table: pa.Table) -> None:
        """A misspelt period would pass for a dimension, and its forecasts would vanish."""
        for name in self.totals:
            if (cells := _sample(table[name])) and not any(map(looks_like_number, cells)):
                raise Refused(
                    f"{self._what} has labels such as {shown(cells[0])} in the column {shown(name)}, which is named "
                    "like a total. Give it another name with `rename`, or list it under `ignore`."
                )
        for name in self._kept:
            is_among = self._names.index(name) > self._names.index(self.periods[0])
            is_beside = self._names.index(name) == self._names.index(self.periods[0]) - 1 and re.search(r"\d\d", name)
            if self._roles.is_mentioned(name) or not (is_among or is_beside):
                continue
            if (cells := _sample(table[name])) and all(map(looks_like_number, cells)):
                raise Refused(
                    f"{self._what} has numbers in the column {shown(name)}, whose header is not a {self._roles.wide} "
                    f"as {shown(self.periods[0])} is. Correct it with `rename`, list it under `ignore`, "
                    "or move it to the front if it holds labels."
                )

    def long(self, table: pa.Table) -> pa.Table:
        """Row by row, and then from left to right. The periods' columns are floats, and an empty cell is no row."""
        rows = np.repeat(np.arange(len(table)), len(self.periods))
        periods = np.tile(np.arange(len(self.periods)), len(table))
        chunks = [chunk for name in self.periods for chunk in table[name].chunks]
        values = pa.chunked_array(chunks, table[self.periods[0]].type).take(periods * len(table) + rows)
        if values.null_count:
            is_filled = values.is_valid().to_numpy()
            rows, periods, values = rows[is_filled], periods[is_filled], values.drop_null()
        labels = pa.array([self._roles.renamed(name) for name in self.periods]).take(periods)
        kept = [table[name].take(rows) for name in self._kept]
        return pa.table([*kept, labels, values], [*self._kept, str(self._roles.wide), self._roles.anchor])


def unpivot(what: str, batch: pa.Table, roles: Roles, decimal: str | None) -> pa.Table:
    """The long form of typed columns, with a float64 value. A column of totals is dropped."""
    wide = Wide(what, batch.column_names, roles)
    wide.check(batch)
    for name in filter(roles.is_number, batch.column_names):
        column = batch[name]
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if is_text(kind):
            column = typed_numbers(what, name, column, decimal)
        elif not any(
            test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
        ):
            raise Refused(f"{what}: the column {shown(name)} holds {kind}, not numbers. Deliver it as numbers.")
        column = column.cast(pa.float64(), safe=False)
        column = pc.if_else(pc.is_nan(column), None, column)  # a pivoted frame's empty cell
        batch = batch.set_column(batch.column_names.index(name), name, column)
    return wide.long(batch)
