"""What stages note in the run folder. A note that is missing or damaged only means that work is done again."""

from pydantic import BaseModel

from reconciliation.storage import Location

Stamps = dict[str, str]  # by file


class Identity(BaseModel):
    id: str


class Timing(BaseModel):
    seconds: float = 0.0


class Receipt(BaseModel):
    """Of a written part."""

    stamp: str | None
    digest: str


class Receipts(BaseModel):
    parts: dict[str, Receipt] = {}


class Clock(BaseModel):
    """What would differ between twin runs' manifests."""

    created: str
    timings: dict[str, float]


class Validated(BaseModel):
    """The release's files as they passed validation, or as they were last found whole."""

    stamps: Stamps
    manifest: str = ""  # its digest


def stamps_of(folder: Location) -> Stamps:
    return {name: entry.stamp for entry in folder.files() if "/." not in "/" + (name := folder.relative(entry.url))}
