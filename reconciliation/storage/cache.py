"""A cache of what was worked out from past files, kept from one run to the next. Losing it costs only time."""

from collections.abc import Callable, Iterable
from typing import Any

from reconciliation.storage.documents import Damaged
from reconciliation.storage.location import Location
from reconciliation.storage.scratch import read_scratch, write_scratch

Arrays = dict[str, Any]

_IDENTITY = "/identity"  # the name under which a file has its entry's identity, beside the arrays


class Cache:
    """Keeps named sets of arrays in a folder, or else in this process.

    An entry has an identity, which is a digest of all that it was made from. It counts only for that identity.
    """

    def __init__(self, folder: Location | None = None) -> None:
        self._folder = folder
        self._in_process: dict[tuple[str, str], Arrays] = {}
        self._names_asked_for: set[str] = set()

    def find(self, name: str, *identities: str) -> Arrays | None:
        """Return the entry of this name, if it is whole and has one of these identities."""
        if self._folder is None:
            for identity in identities:
                if (name, identity) in self._in_process:
                    return self._in_process[name, identity]
            return None

        self._names_asked_for.add(name)
        try:
            arrays = read_scratch(self._folder / name)
        except (FileNotFoundError, Damaged):
            return None
        stored_identity = str(arrays.pop(_IDENTITY))
        return arrays if stored_identity in identities else None

    def keep(self, name: str, identity: str, arrays: Arrays) -> Arrays:
        """Store an entry, and return its arrays."""
        if self._folder is None:
            self._in_process[name, identity] = arrays
        else:
            write_scratch(self._folder / name, {_IDENTITY: identity, **arrays})
        return arrays

    def recall(self, name: str, identity: str, make: Callable[[], Arrays]) -> Arrays:
        """Return an entry, after making and storing it if it is not there."""
        arrays = self.find(name, identity)
        if arrays is None:
            return self.keep(name, identity, make())
        return arrays

    def forget_unused(self, but: Iterable[str]) -> None:
        """Delete the entries that have not been asked for, except those in the subfolders that `but` names."""
        if self._folder is None:
            return
        for subfolder in set(self._folder.children()).difference(but):
            for file in (self._folder / subfolder).children():
                is_draft = file.startswith(".")
                if not is_draft and f"{subfolder}/{file}" not in self._names_asked_for:
                    (self._folder / subfolder / file).delete()
