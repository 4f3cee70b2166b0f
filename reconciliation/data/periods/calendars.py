"""Lookups by period."""

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.periods.columns import time_columns
from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.text import listed, shown


class Calendar:
    """A lookup whose key is a period, or a label that another calendar supplies."""

    def __init__(self, name: str, key: str, rows: Keys, time: Time) -> None:
        self.name, self.key, self.rows = name, key, rows
        self.times = time_columns(rows, time, name).by_grain
        keys = self.times[key].keys if key in self.times else rows.columns[key]
        if len(twice := np.flatnonzero(np.bincount(keys.codes) > 1)):
            labels = listed(map(shown, keys.labels.take(twice).to_pylist()))
            raise Refused(f"{name} lists the same `{key}` more than once: {labels}. Keep one row for each.")
        self._row_of = {label: row for row, label in enumerate(keys.labels.take(keys.codes).to_pylist())}

    def rows_for(self, column: Coded, table: str) -> Ints:
        labels = column.labels.to_pylist()
        if absent := sorted(shown(label) for label in labels if label not in self._row_of):
            raise Refused(
                f"{table} has `{self.key}` labels that are not in {self.name}: {listed(absent)}. "
                "Extend the calendar, or correct the table."
            )
        return np.array([self._row_of[label] for label in labels])[column.codes]
