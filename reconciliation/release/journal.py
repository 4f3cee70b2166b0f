"""Who did what with a release. It lies beside the releases, since several runs can lead to the same one."""

from contextlib import suppress
from typing import Literal

from pydantic import BaseModel

from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, digest, read_record, write_document

Action = Literal["made", "approved", "rejected", "published", "rolled back to", "held back"]


class Event(BaseModel):
    time: str
    action: Action
    who: str | None  # None for the schedule
    run: str
    details: list[str] = []  # what was changed from the plan, or why it was held back


class Journal:
    def __init__(self, out: Location, release_id: str) -> None:
        self.folder = out / "journal" / release_id

    def add(self, event: Event) -> None:
        """A task that is tried again replaces its own event."""
        write_document(self.folder / f"{digest([event.run, event.action])}.json", event.model_dump())

    def events(self) -> list[Event]:
        """Oldest first."""
        found = []
        for name in (name for name in self.folder.children() if not name.startswith(".")):
            with suppress(Damaged, FileNotFoundError):
                found.append(read_record(self.folder / name, Event))
        return sorted(found, key=lambda event: event.time)
