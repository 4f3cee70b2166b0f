"""Records who did what with a release. That lies beside the releases, since several runs can lead to the same one."""

from contextlib import suppress
from typing import Literal

from pydantic import BaseModel

from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, digest, read_record, write_document

Action = Literal["made", "approved", "rejected", "published", "rolled back to", "held back"]


class Event(BaseModel):
    """One thing that a run did with a release."""

    time: str
    action: Action
    who: str | None  # None for the schedule
    run: str
    details: list[str] = []  # what was changed from the plan, or why it was held back


class Journal:
    """The events of one release, with a file for each."""

    def __init__(self, out: Location, release_id: str) -> None:
        self.folder = out / "journal" / release_id

    def add(self, event: Event) -> None:
        """Store an event. A task that is tried again replaces its own."""
        name = digest([event.run, event.action])
        write_document(self.folder / f"{name}.json", event.model_dump())

    def events(self) -> list[Event]:
        """Return the events that can be read, oldest first."""
        events = []
        for name in self.folder.children():
            if name.startswith("."):
                continue
            with suppress(Damaged, FileNotFoundError):
                events.append(read_record(self.folder / name, Event))
        return sorted(events, key=lambda event: event.time)
