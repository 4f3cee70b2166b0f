"""Reads and writes the files that last: versioned JSON documents, and arrays as .npz."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from typing import IO, TYPE_CHECKING, Any, TypeVar

import xxhash

from reconciliation.errors import Refused
from reconciliation.storage.location import Location

if TYPE_CHECKING:
    from pydantic import BaseModel

Record = TypeVar("Record", bound="BaseModel")

FORMAT = 1  # of plans, the pointer, array files and notes
RESULT_FORMAT = 3  # of a release's manifest and constraints, and of scores
_DIGEST_CHUNK_BYTES = 2**21


class Damaged(Refused):
    """A file that this package wrote cannot be read back."""

    def __init__(self, location: Location, cause: object) -> None:
        super().__init__(f"{location} is damaged ({cause}). Restore it from a copy, or delete it and run again.")


def check_format(stated: object, what: object, newest: int = FORMAT) -> None:
    """Refuse a file whose stated format is newer than this version reads."""
    if not isinstance(stated, int) or stated > newest:
        raise Refused(
            f"{what} has format {stated}, and this version reads formats up to {newest}. "
            "Upgrade forecast-reconciliation to open it."
        )


def digest(content: object) -> str:
    """Return a short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def encode(content: dict[str, Any], indent: int | None = 1) -> bytes:
    """Return a document as JSON with its format's number. Indenting is for people, and is many times slower."""
    return json.dumps({"format": FORMAT, **content}, indent=indent).encode()


def decode(data: bytes, location: Location, newest: int = FORMAT) -> dict[str, Any]:
    """Parse a document, and check and remove its format's number. `location` is only for messages."""
    try:
        content = json.loads(data)
        stated_format = content.pop("format")
    except (ValueError, KeyError, AttributeError, TypeError) as error:
        raise Damaged(location, error) from error
    check_format(stated_format, location, newest)
    return content


def write_document(location: Location, content: dict[str, Any], format: int = FORMAT) -> None:
    location.write(encode({"format": format, **content}))


def read_document(location: Location, newest: int = FORMAT) -> dict[str, Any]:
    return decode(location.read(), location, newest)


def read_record(location: Location, kind: type[Record], newest: int = FORMAT) -> Record:
    """Read a document as a pydantic model. One that does not fit the model is damaged."""
    content = read_document(location, newest)
    try:
        return kind.model_validate(content)
    except ValueError as error:
        raise Damaged(location, str(error).partition("\n")[0]) from error


def _save_arrays(file: IO[bytes], arrays: dict[str, Any]) -> None:
    import numpy as np

    np.savez(file, format=FORMAT, **arrays)


def pack_arrays(arrays: dict[str, Any]) -> bytes:
    """Return the bytes that `write_arrays` would write, for a write that has a condition."""
    buffer = io.BytesIO()
    _save_arrays(buffer, arrays)
    return buffer.getvalue()


def write_arrays(location: Location, arrays: dict[str, Any]) -> None:
    """Write named arrays as an .npz file, with the number of the format among them."""
    with location.writing() as draft, draft.open("wb") as file:
        _save_arrays(file, arrays)


def read_arrays(location: Location) -> dict[str, Any]:
    """Read the arrays of an .npz file, whose checksums show any damage."""
    import numpy as np

    data = location.read()
    try:
        with np.load(io.BytesIO(data)) as archive:
            arrays = dict(archive)
        stated_format = int(arrays.pop("format"))
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, NotImplementedError) as error:
        raise Damaged(location, error) from error
    check_format(stated_format, location)
    return arrays


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Rename arrays so that they can share a file with others."""
    return {prefix + name: array for name, array in arrays.items()}


def unprefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Take back the arrays that `prefixed` has renamed."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class ContentDigest:
    """Hashes a file's bytes as they come. It is the same in a folder and on S3, so a copied release still verifies."""

    def __init__(self) -> None:
        self._state = xxhash.xxh3_128()
        self.update = self._state.update

    def __str__(self) -> str:
        return f"xxh128:{self._state.hexdigest()}"


def content_digest(location: Location) -> str:
    """Read a file that this package wrote, and return its `ContentDigest`."""
    running_digest = ContentDigest()
    with location.open_own() as file:
        while chunk := file.read_buffer(_DIGEST_CHUNK_BYTES):
            running_digest.update(chunk)
    return str(running_digest)
