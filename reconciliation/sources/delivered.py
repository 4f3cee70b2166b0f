"""Defines an input file as a release records it."""

from pydantic import BaseModel


class Delivered(BaseModel):
    """This is a file as its team delivered it, by its name within the table's folder."""

    file: str
    bytes: int
    fingerprint: str
