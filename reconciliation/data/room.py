"""Memory follows the number of classes, so a run that will not fit can stop while they are still being counted."""

from reconciliation import limits
from reconciliation.data.layout import Layout
from reconciliation.errors import Refused
from reconciliation.machine import available_memory
from reconciliation.text import byte_size, listed

_ALWAYS_FIT = 500_000  # classes


class Room:
    def __init__(self) -> None:
        self._classes: dict[str, tuple[int, Layout]] = {}
        self._bytes: int | None = None

    def take(self, layout: Layout, classes: int) -> None:
        """`classes` are all that the table has so far."""
        self._classes[layout.table] = classes, layout
        total = sum(count for count, _ in self._classes.values())
        if total <= _ALWAYS_FIT:
            return
        if self._bytes is None:  # what these classes take already is theirs to keep
            self._bytes = available_memory() + total * limits.BYTES_PER_CLASS // 2
        if total * limits.BYTES_PER_CLASS > self._bytes:
            count, largest = max(self._classes.values(), key=lambda one: one[0])
            raise Refused(
                f"{largest.table} is tied on {listed(map(largest.name_of, largest.class_columns), 20)}, which gives "
                f"{count:,} classes or more. The plan's classes need over {byte_size(self._bytes)}, which is all the "
                "memory that is free. Tie it on fewer columns with `agree` and `by`, or use a larger machine."
            )
