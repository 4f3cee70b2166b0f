"""What was worked out from past files, kept from one run to the next. Losing it costs only time."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from reconciliation.storage.documents import FORMAT, Damaged, encode, read_blocks, write_blocks
from reconciliation.storage.location import Location

Arrays = dict[str, Any]


class Memory:
    """In a folder, or else in this process. An entry counts only for the `identity` of all that it was made from."""

    def __init__(self, folder: Location | None = None) -> None:
        self._folder, self._held, self._used = folder, dict[tuple[str, str], Arrays](), set[str]()

    def find(self, name: str, *identities: str) -> Arrays | None:
        if self._folder is None:
            return next((self._held[name, one] for one in identities if (name, one) in self._held), None)
        self._used.add(name)
        with suppress(FileNotFoundError, Damaged):
            header, *blocks = read_blocks(self._folder / name)
            if (found := json.loads(header.tobytes()))["format"] == FORMAT and found["identity"] in identities:
                shapes = found["arrays"].items()
                return {key: block.view(kind).reshape(shape) for (key, (kind, shape)), block in zip(shapes, blocks)}
        return None

    def keep(self, name: str, identity: str, arrays: Arrays) -> Arrays:
        if self._folder is None:
            self._held[name, identity] = arrays
        else:
            own = {key: np.asarray(one, order="C") for key, one in arrays.items()}
            shapes = {key: (one.dtype.str, one.shape) for key, one in own.items()}
            header = np.frombuffer(encode({"identity": identity, "arrays": shapes}), np.uint8)
            write_blocks(self._folder / name, [header, *(one.reshape(-1).view(np.uint8) for one in own.values())])
        return arrays

    def recall(self, name: str, identity: str, make: Callable[[], Arrays]) -> Arrays:
        found = self.find(name, identity)
        return self.keep(name, identity, make()) if found is None else found

    def forget_unused(self, but: Iterable[str]) -> None:
        """All that has not been asked for, `but` what lies in these folders."""
        if self._folder:
            for group in set(self._folder.children()).difference(but):
                for file in (self._folder / group).children():
                    if not file.startswith(".") and f"{group}/{file}" not in self._used:
                        (self._folder / group / file).delete()
