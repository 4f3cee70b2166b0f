"""The text by which a row is found in a catalog."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import Coded, Keys, as_text
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.layout import Join
from reconciliation.data.periods.columns import time_columns
from reconciliation.data.periods.divisions import Division
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.sources.parts import labelled, length

SEPARATOR = "\x00"


@dataclass(frozen=True)
class LookupKey:
    """Spells the key of each row, in the same way for a catalog and for the tables that use it.

    Say that prices go by SKU and month. The catalog's row for A and `Mar 2027`, and a table's row for A and
    `2027-03-15`, both get `A`, the separator, and `2027-03`.
    """

    table: str  # the name of the table or the lookup whose rows these are
    columns: list[str]
    time: Time | None
    year_start: int | None = None  # of the lookup's years and quarters, if it is not that of `time`

    @staticmethod
    def of_join(table: str, join: Join) -> "LookupKey":
        return LookupKey(table, join.keys, join.time, join.year_start)

    @property
    def _grain(self) -> str | None:
        """Give the finest grain among the key's columns, if any is a period."""
        return next((grain for grain in GRAINS if grain in self.columns), None)

    def inputs(self, available: Iterable[str]) -> list[str]:
        """List the columns to read. A period alone takes all time columns, as a month's number needs its year."""
        if len(self.columns) > 1 or self._grain is None:
            return list(dict.fromkeys(self.columns))
        return list(dict.fromkeys([*self.columns, *(key for key in available if key in GRAINS)]))

    def of(self, batch: Mapping[str, pa.Array]) -> Coded:
        """Give each row's key. Several columns are joined, with a period in the one spelling that all tables share."""
        grain = self._grain
        if len(self.columns) == 1 and grain is None:
            return labelled(batch[self.columns[0]])
        label_columns = [key for key in self.columns if key not in GRAINS]
        needed = [*label_columns, *GRAINS] if grain else label_columns
        columns = {key: column for key, column in batch.items() if key in needed}
        numbers, distinct = distinct_rows(columns, length(columns))
        distinct = Keys({key: column.compact() for key, column in distinct.columns.items()}, distinct.size)
        pieces = [distinct.columns[key] for key in label_columns]
        if grain:
            pieces.append(self._periods(distinct, grain))
        text = pc.binary_join_element_wise(*(as_text(piece.labels).take(piece.codes) for piece in pieces), SEPARATOR)
        return Coded(numbers, text).relabelled(text)  # two spellings of one period now have the same text

    def _periods(self, rows: Keys, grain: str) -> Coded:
        """Give each row's period of this grain, from its own column or else from the finest that the rows have."""
        time = self.time or Time()
        by_grain = time_columns(rows, time, self.table).by_grain
        if grain in by_grain:
            return by_grain[grain].keys
        finer, column = next(iter(by_grain.items()))
        of_lookup = time.model_copy(update={"fiscal_year_starts": self.year_start}) if self.year_start else time
        coarser = []
        for period in column.each():
            overlapped = list(Division.named(grain, of_lookup).shares(period))
            if len(overlapped) != 1:
                raise Refused(
                    f"{self.table} is looked up by {grain}, but its `{finer}` labels do not each lie in one {grain}. "
                    f"Deliver it with a `{grain}` column, or key the lookup by `{finer}`."
                )
            coarser.append(overlapped[0].key)
        return column.keys.relabelled(coarser)
