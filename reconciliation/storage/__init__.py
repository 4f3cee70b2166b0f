"""Keeps files in folders and on S3, behind one interface.

Start with `location.py`, which says what a place in storage can do; `folder.py` and `s3.py` do it. `documents.py` has
the formats that last, and `scratch.py` that of caches. Importing the package does not import the numerical stack.
"""

from functools import lru_cache
from pathlib import Path

from reconciliation.storage.folder import Folder
from reconciliation.storage.location import Changed, Entry, Location

__all__ = ["Changed", "Entry", "Location", "locate"]


def locate(url: str | Path | Location) -> Location:
    """Return the location of an `s3://` address or a path. A relative path starts at the working directory."""
    if isinstance(url, Location):
        return url
    address = str(url)
    if address.startswith("s3://"):
        from reconciliation.storage.s3 import S3

        return S3(address.rstrip("/"))
    if address.startswith("/"):
        return Folder(_normalised(address))
    return Folder(str(Path(address).absolute()))


@lru_cache(2**16)  # every pass asks for every file
def _normalised(path: str) -> str:
    return str(Path(path))
