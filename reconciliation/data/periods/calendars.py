"""Joins a lookup by period, such as one that gives each week its fiscal month."""

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.periods.columns import time_columns
from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.sources.periods.spellings import WEEK_NUMBERS_ADVICE
from reconciliation.text import listed, shown

CALENDAR = "a calendar under `lookups` with `key: date`"


def how_to_date(grain: str) -> str:
    """Say how a planner can give days to labels that name none."""
    if grain == "date":
        return "Write them as dates."
    if grain == "week":
        return f"Write them as dates, or give {CALENDAR}. {WEEK_NUMBERS_ADVICE}"
    return f"If they belong to fiscal years, give the first month, as in `fiscal_year_starts: 4`. Or give {CALENDAR}."


class Calendar:
    """A lookup whose key is a period, or a label that another calendar supplies."""

    def __init__(self, name: str, key: str, rows: Keys, time: Time) -> None:
        self.name = name
        self.key = key
        self.rows = rows
        self.times = time_columns(rows, time, name).by_grain
        keys = self.times[key].keys if key in self.times else rows.columns[key]
        repeated = np.flatnonzero(np.bincount(keys.codes) > 1)
        if len(repeated):
            labels = listed(map(shown, keys.labels.take(repeated).to_pylist()))
            raise Refused(f"{name} lists the same `{key}` more than once: {labels}. Keep one row for each.")
        row_labels = keys.labels.take(keys.codes).to_pylist()
        self._row_of = {label: row for row, label in enumerate(row_labels)}

    def rows_for(self, column: Coded, table: str) -> Ints:
        """Return the calendar's row for each entry of a table's key column."""
        labels = column.labels.to_pylist()
        absent = sorted(shown(label) for label in labels if label not in self._row_of)
        if absent:
            raise Refused(
                f"{table} has `{self.key}` labels that are not in {self.name}: {listed(absent)}. "
                "Extend the calendar, or correct the table."
            )
        row_of_label = np.array([self._row_of[label] for label in labels])
        return row_of_label[column.codes]
