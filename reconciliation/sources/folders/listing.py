"""Defines the files that make up a table, as a run pins them."""

from urllib.parse import unquote

from pydantic import BaseModel

from reconciliation.storage import Entry

_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"
_HIDDEN_PREFIXES = (".", "_", "~$")
_WINDOWS_FILES = ("thumbs.db", "desktop.ini")


class Listed(BaseModel):
    """This is one file of a table."""

    entry: Entry
    name: str  # within the table's folder
    partition: dict[str, str] = {}  # labels that hold for all its rows, and that it has no column for


class Listing(BaseModel):
    """A listing is what a source pinned of one snapshot. A run stores it."""

    files: list[Listed] = []
    unfinished: str | None = None  # why the table is plainly not whole
    is_finished: bool = False  # whether a marker, a manifest or a log says that it is whole
    version: int | None = None  # of a Delta table
    columns: list[str] | None = None  # where a log states them, since its files may have more or fewer
    notes: list[str] = []

    @property
    def entries(self) -> list[Entry]:
        return [file.entry for file in self.files]


def partition_labels(name: str) -> dict[str, str]:
    """Read the labels in the names of a file's folders: `store=7/a.csv` has the label 7 for `store`."""
    labels = {}
    for folder in name.split("/")[:-1]:
        key, equals, label = folder.partition("=")
        if equals:
            labels[unquote(key)] = "" if label == _NO_LABEL else unquote(label)
    return labels


def listed_file(name: str, entry: Entry) -> Listed:
    return Listed(entry=entry, name=name, partition=partition_labels(name))


def is_hidden(name: str) -> bool:
    """Say whether a file is some tool's own, by its name or that of a folder on its way. A partition never is."""
    steps = name.split("/")
    if any(step.startswith(_HIDDEN_PREFIXES) and "=" not in step for step in steps):
        return True
    return steps[-1].lower() in _WINDOWS_FILES or name.endswith("_$folder$")
