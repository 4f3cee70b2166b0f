"""What past snapshots have taught, kept from one run to the next. Losing it costs only time."""

import datetime as dt
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, read_arrays, write_arrays

Arrays = dict[str, Any]


class Memory:
    """In a folder, or else in this process. An entry counts only for the `identity` of all that it was made from."""

    def __init__(self, folder: Location | None) -> None:
        self._folder, self._held = folder, dict[tuple[dt.date, str, str], Arrays]()

    def recall(self, date: dt.date, name: str, identity: str, make: Callable[[], Arrays]) -> Arrays:
        if self._folder is None:
            if (date, name, identity) not in self._held:
                self._held[date, name, identity] = make()
            return self._held[date, name, identity]
        file = self._folder / f"{date}/{name}.npz"
        with suppress(FileNotFoundError, Damaged):
            if str((arrays := read_arrays(file)).pop("identity", "")) == identity:
                return arrays
        write_arrays(file, {"identity": identity, **(arrays := make())})
        return arrays

    def forget_all_but(self, dates: Iterable[dt.date]) -> None:
        if self._folder:
            for name in set(self._folder.children()).difference(map(str, dates)):
                (self._folder / name).delete()
