"""The names that planners give to releases, such as `upside`. They lie beside the releases, which never change."""

import re
from contextlib import suppress

from pydantic import BaseModel

from reconciliation.errors import Refused
from reconciliation.storage import Location
from reconciliation.storage.documents import digest, read_record, write_document
from reconciliation.text import fold, shown

CURRENT, PREVIOUS = "current", "previous"
RELEASE_ID = re.compile(r"(\d{4}-\d\d-\d\d|undated|scoring)-[0-9a-f]{16,32}")


class Named(BaseModel):
    name: str  # as it was spelt
    release: str


def check_name(name: str) -> None:
    """Refuse a name that could not end a path, or that means something already."""
    if not re.fullmatch(r"\w([\w .%+-]{0,78}[\w%])?", name):
        raise Refused(
            f"{shown(name)} cannot name a release. Begin with a letter or a digit, and use up to 80 of those, spaces "
            "and `_ . % + -`."
        )
    if fold(name) in (CURRENT, PREVIOUS) or RELEASE_ID.fullmatch(fold(name)):
        raise Refused(f"{shown(name)} cannot name a release, since it has a meaning already. Choose another name.")


class Names:
    """Each name has a file, so that two planners never write the same one. Letter case does not tell names apart."""

    def __init__(self, out: Location) -> None:
        self._folder = out / "names"

    def _file(self, name: str) -> Location:
        return self._folder / f"{digest(fold(name))}.json"

    def release_id(self, name: str) -> str | None:
        try:
            return read_record(self._file(name), Named).release
        except (FileNotFoundError, NotADirectoryError):
            return None

    def give(self, name: str, release_id: str) -> None:
        """Name a release. Any other that had the name loses it."""
        write_document(self._file(name), Named(name=name, release=release_id).model_dump())

    def forget(self, name: str) -> None:
        self._file(name).delete()

    def all(self) -> list[Named]:
        """List them in alphabetical order."""
        names = []
        for file in self._folder.children():
            if not file.startswith("."):
                with suppress(FileNotFoundError):  # it has just been forgotten
                    names.append(read_record(self._folder / file, Named))
        return sorted(names, key=lambda named: fold(named.name))

    def of(self, release_id: str) -> list[str]:
        return [named.name for named in self.all() if named.release == release_id]
