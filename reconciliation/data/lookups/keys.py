"""The text by which a row is found in a catalog."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import Coded, Keys, as_text
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.periods.columns import time_columns
from reconciliation.data.periods.divisions import Division
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.sources.parts import labelled, length

SEPARATOR = "\x00"


@dataclass(frozen=True)
class LookupKey:
    owner: str  # the table or the lookup whose rows these are
    columns: list[str]
    time: Time | None

    def inputs(self, available: Iterable[str]) -> list[str]:
        """A month's number needs the year beside it."""
        is_timed = not set(self.columns).isdisjoint(GRAINS) and len(self.columns) == 1
        return list(dict.fromkeys([*self.columns, *(key for key in available if key in GRAINS and is_timed)]))

    def of(self, batch: Mapping[str, pa.Array]) -> Coded:
        """Several columns are joined, with a period in the one spelling that all tables share."""
        if len(self.columns) == 1 and self.columns[0] not in GRAINS:
            return labelled(batch[self.columns[0]])
        labels = [key for key in self.columns if key not in GRAINS]
        grain = next((grain for grain in GRAINS if grain in self.columns), None)
        chosen = {key: column for key, column in batch.items() if key in labels or (grain and key in GRAINS)}
        numbers, keys = distinct_rows(chosen, length(chosen))
        keys = Keys({key: column.compact() for key, column in keys.columns.items()}, keys.size)
        parts = [keys.columns[key] for key in labels] + ([self._periods(keys, grain)] if grain else [])
        text = pc.binary_join_element_wise(*(as_text(one.labels).take(one.codes) for one in parts), SEPARATOR)
        return Coded(numbers, text).relabelled(text)

    def _periods(self, keys: Keys, grain: str) -> Coded:
        columns = time_columns(keys, self.time or Time(), self.owner).by_grain
        if grain in columns:
            return columns[grain].keys
        finer, column = next(iter(columns.items()))
        found = [list(Division(grain).shares(period)) for period in column.each()]
        if any(len(periods) != 1 for periods in found):
            raise Refused(
                f"{self.owner} is looked up by {grain}, but its `{finer}` labels do not each lie in one {grain}. "
                f"Deliver it with a `{grain}` column, or key the lookup by `{finer}`."
            )
        return column.keys.relabelled([periods[0].key for periods in found])
