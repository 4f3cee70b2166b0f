"""Tests a text column's labels, and not its rows. Neighbouring batches mostly have the same labels."""

from collections.abc import Callable

import pyarrow as pa

from reconciliation.compute.arrays import Flags


class LabelTest:
    """Finds the rows of text columns whose label passes a test."""

    def __init__(self, test: Callable[[pa.Array], pa.Array]) -> None:
        self._test = test
        self._cleared: dict[str, pa.Array] = {}  # by column, the last dictionary in which no label passed

    def rows(self, key: str, column: pa.DictionaryArray) -> Flags | None:
        """Flag the rows that pass or have no label, or give None if no label passes."""
        if key in self._cleared and self._cleared[key].equals(column.dictionary):
            return None
        passing = self._test(column.dictionary)
        if not passing.true_count:
            self._cleared[key] = column.dictionary
            return None
        return passing.take(column.indices).fill_null(True).to_numpy(zero_copy_only=False)
