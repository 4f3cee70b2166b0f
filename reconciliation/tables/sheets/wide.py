"""A table with a column for each period, turned into one with a row for each."""

import re

import numpy as np
import pyarrow as pa

from reconciliation.errors import Refused
from reconciliation.plan import Actuals, Plan
from reconciliation.tables.sheets.header import no_header
from reconciliation.tables.sheets.roles import Roles
from reconciliation.tables.sheets.values import looks_like_number, typed_numbers
from reconciliation.text import fold, shown

_TOTAL = re.compile(r"(.*[ _])?((sub)?total[es]?|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?)([ _].*)?|all")
_SAMPLE_ROWS = 100


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def _sample(column: pa.ChunkedArray) -> list[str]:
    return [str(cell) for cell in column[:_SAMPLE_ROWS].to_pylist() if cell not in (None, "")]


class Wide:
    def __init__(self, what: str, names: list[str], roles: Roles) -> None:
        self._what, self._roles, self._names = what, roles, names
        self.periods = [name for name in names if roles.is_period(name)]
        if not self.periods:
            raise no_header(what, [(1, names)], roles)
        others = [name for name in names if name not in self.periods]
        self.totals = [name for name in others if _TOTAL.fullmatch(fold(name)) and not roles.is_mentioned(name)]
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
        """Row by row, and within a row from left to right. The periods' columns must be of one type."""
        rows = np.repeat(np.arange(len(table)), len(self.periods))
        periods = np.tile(np.arange(len(self.periods)), len(table))
        chunks = [chunk for name in self.periods for chunk in table[name].chunks]
        values = pa.chunked_array(chunks, table[self.periods[0]].type).take(periods * len(table) + rows)
        labels = pa.array([self._roles.renamed(name) for name in self.periods]).take(periods)
        kept = [table[name].take(rows) for name in self._kept]
        return pa.table([*kept, labels, values], [*self._kept, str(self._roles.wide), self._roles.anchor])


def unpivot(what: str, batch: pa.Table, file: Actuals, plan: Plan) -> pa.Table:
    """The long form of typed columns, with a float64 value. A column of totals is dropped."""
    wide = Wide(what, batch.column_names, Roles(file, plan))
    wide.check(batch)
    for name in wide.periods:
        column = batch[name]
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if _is_text(kind):
            column = typed_numbers(what, name, column, file.decimal)
        elif not any(
            test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
        ):
            raise Refused(f"{what}: the column {shown(name)} holds {kind}, not numbers. Deliver it as numbers.")
        batch = batch.set_column(batch.column_names.index(name), name, column.cast(pa.float64(), safe=False))
    return wide.long(batch)
