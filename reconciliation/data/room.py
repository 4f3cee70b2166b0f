"""Memory follows the number of classes, so a run that will not fit can stop while they are still being counted."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from reconciliation.data.layout import Layout
from reconciliation.errors import Refused
from reconciliation.limits import (
    BYTES_PER_CLASS,
    BYTES_PER_CLASS_OF_A_MARGIN,
    BYTES_PER_CLASS_WITH_FACTORS,
    BYTES_PER_UNTIED_CLASS,
    Limits,
)
from reconciliation.machine import available_memory
from reconciliation.text import byte_size, listed


class Room:
    """Keeps count of the classes of all tables, and refuses more than the memory holds."""

    def __init__(self, limits: Limits, is_solved: bool, untied: Collection[str]) -> None:
        """Factors cost little in tables that are only summed, as the actuals are."""
        self._limits, self._is_solved, self._untied = limits, is_solved, untied
        self._classes: dict[str, int] = {}
        self._layouts: dict[str, Layout] = {}
        self._bytes: int | None = None

    def take(self, layout: Layout, classes: int) -> None:
        """Make room for all the classes that a table has so far."""
        self._classes[layout.name], self._layouts[layout.name] = classes, layout
        needed = sum(count * self._bytes_per_class(self._layouts[name]) for name, count in self._classes.items())
        if needed <= self._limits.unchecked_classes * BYTES_PER_CLASS:
            return
        if self._bytes is None:  # what these classes take already is theirs to keep
            self._bytes = available_memory() + sum(self._classes.values()) * BYTES_PER_CLASS // 2
        if needed > self._bytes:
            raise self._refusal(self._bytes)

    @contextmanager
    def filling(self) -> Iterator[None]:
        """The workers are a few parts ahead of the count, and can run out of memory before it says so."""
        try:
            yield
        except MemoryError:
            if self._bytes is None:
                raise
            raise self._refusal(self._bytes) from None

    def _refusal(self, free_bytes: int) -> Refused:
        largest = self._layouts[max(self._classes, key=self._classes.__getitem__)]
        how = "summed by" if largest.table in self._untied else "tied on"
        return Refused(
            f"{largest.table} is {how} {listed(map(largest.name_of, largest.class_columns), 20)}, which gives "
            f"{self._classes[largest.name]:,} classes or more. The plan's classes need over {byte_size(free_bytes)}, "
            "which is all the memory that is free. Name fewer columns under `by` in its ties and rules, or use a "
            "larger machine."
        )

    def _bytes_per_class(self, layout: Layout) -> int:
        if self._is_solved and layout.measures.products:
            return BYTES_PER_CLASS_WITH_FACTORS
        if layout.is_swept:
            return BYTES_PER_CLASS_OF_A_MARGIN
        return BYTES_PER_UNTIED_CLASS if layout.table in self._untied else BYTES_PER_CLASS
