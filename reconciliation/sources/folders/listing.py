"""The files that make up a table, as a run pins them."""

from urllib.parse import unquote

from pydantic import BaseModel

from reconciliation.storage import Entry

_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"


class Listed(BaseModel):
    entry: Entry
    name: str  # within the table's folder
    partition: dict[str, str] = {}  # labels that hold for all its rows, and that it has no column for


class Listing(BaseModel):
    files: list[Listed] = []
    unfinished: str | None = None  # why the table is plainly not whole
    is_finished: bool = False  # whether a marker, a manifest or a log says that it is whole
    version: int | None = None  # of a Delta table
    notes: list[str] = []

    @property
    def entries(self) -> list[Entry]:
        return [file.entry for file in self.files]


def listed_file(name: str, entry: Entry) -> Listed:
    """With the labels in its hive-style folder names."""
    pairs = (folder.partition("=") for folder in name.split("/")[:-1])
    labels = {unquote(key): "" if label == _NO_LABEL else unquote(label) for key, equals, label in pairs if equals}
    return Listed(entry=entry, name=name, partition=labels)


def is_hidden(name: str) -> bool:
    steps = name.split("/")
    marked = any(step.startswith((".", "_", "~$")) and "=" not in step for step in steps)
    return marked or steps[-1].lower() in ("thumbs.db", "desktop.ini") or name.endswith("_$folder$")
