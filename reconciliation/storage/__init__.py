"""Keeps files in folders and on S3, behind one interface.

Start with `location.py`, which says what a place in storage can do; `folder.py` and `s3.py` do it. `documents.py` has
the formats that last, and `scratch.py` that of caches. Importing the package does not import the numerical stack.
"""

import re
from functools import lru_cache
from pathlib import Path

from reconciliation.errors import Refused
from reconciliation.storage.folder import Folder
from reconciliation.storage.location import Changed, Entry, Location
from reconciliation.text import shown

__all__ = ["Changed", "Entry", "Location", "locate"]

_OTHER_SCHEME = re.compile(r"(?i)[a-z][a-z0-9+.-]+:/")  # with one slash too, which is what a `Path` leaves of two


def locate(url: str | Path | Location) -> Location:
    """Return the location of an `s3://` address or a path. A relative path starts at the working directory."""
    if isinstance(url, Location):
        return url
    address = str(url)
    if address.startswith("s3://"):
        from reconciliation.storage.s3 import S3

        return S3(address.rstrip("/"))
    if _OTHER_SCHEME.match(address):
        raise Refused(f"{shown(address)} is neither a path nor an s3:// address, and no other storage can be used.")
    if address.startswith("/"):
        return Folder(_normalised(address))
    return Folder(str(Path(address).absolute()))


@lru_cache(2**16)  # every pass asks for every file
def _normalised(path: str) -> str:
    return str(Path(path))
