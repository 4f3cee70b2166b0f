"""How the parts of a model store themselves, without knowing of files. docs/formats.md lists what a release holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from reconciliation.compute.arrays.keys import Keys


@dataclass(frozen=True)
class Stored:
    """What one part wants kept."""

    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by table and name, as JSON
    arrays: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by file and name; parts can share a file
    keys: Mapping[str, Keys] = field(default_factory=dict)  # by file

    @staticmethod
    def joined(parts: Iterable["Stored"]) -> "Stored":
        settings: dict[str, dict[str, Any]] = {}
        arrays: dict[str, dict[str, Any]] = {}
        keys: dict[str, Keys] = {}
        for part in parts:
            for table, more in part.settings.items():
                settings.setdefault(table, {}).update(more)
            for file, more in part.arrays.items():
                arrays.setdefault(file, {}).update(more)
            keys.update(part.keys)
        return Stored(settings, arrays, keys)


class StoredFiles(Protocol):
    """Gives back what was kept."""

    def setting(self, name: str) -> dict[str, Any]:
        """Give one setting of every table that has it."""

    def arrays(self, file: str) -> Mapping[str, Any]: ...

    def keys(self, file: str) -> Keys: ...
