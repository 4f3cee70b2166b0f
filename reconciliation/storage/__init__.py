"""Folders and S3 behind one interface. Nothing here imports the numerical stack until a file is opened."""

from functools import lru_cache
from pathlib import Path

from reconciliation.storage.folder import Folder
from reconciliation.storage.location import Changed, Entry, Location

__all__ = ["Changed", "Entry", "Location", "locate"]


def locate(url: str | Path | Location) -> Location:
    if isinstance(url, Location):
        return url
    if str(url).startswith("s3://"):
        from reconciliation.storage.s3 import S3

        return S3(str(url).rstrip("/"))
    return Folder(_normal(str(url)) if str(url).startswith("/") else str(Path(url).absolute()))


@lru_cache(2**16)  # every pass asks for every file
def _normal(path: str) -> str:
    return str(Path(path))
