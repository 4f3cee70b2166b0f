"""An input file as a release records it."""

from pydantic import BaseModel


class Delivered(BaseModel):
    file: str
    bytes: int
    fingerprint: str
