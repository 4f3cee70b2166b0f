"""A delivered file's content, out of whatever it was compressed with or archived in."""

import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast, get_args

import pyarrow as pa

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.sources.folders.listing import is_hidden
from reconciliation.sources.formats import HEAD_BYTES, WORKBOOK_NAMES, Format, Packing, recognise, zipped_format
from reconciliation.storage import Entry, locate
from reconciliation.text import byte_size, listed, shown

BLOCK_BYTES = 4 * 2**20
_MOST_LAYERS = 2  # such as a gzipped file in a zip archive


@dataclass(frozen=True)
class Content:
    format: Format
    stream: Any  # at its start, and able to seek. Packed text has none
    blocks: Iterator[bytes]  # the same bytes
    is_packed: bool
    is_empty: bool = False  # and whole, as its packing proves


@contextmanager
def opened(what: str, entry: Entry) -> Iterator[Content]:
    location = locate(entry.url)
    with location.open(entry) as stream, ExitStack() as stack:
        yield _Unpacker(what, entry.size, stack).content(location.name, stream)


def is_storage_fault(error: Exception) -> bool:
    """Arrow reports a damaged file as a bare OSError. One with an errno, or of a subclass, comes from storage."""
    of_storage = isinstance(error, OSError) and bool(error.errno or type(error) not in (OSError, gzip.BadGzipFile))
    return of_storage or isinstance(error, MemoryError)


def _blocks(stream: Any) -> Iterator[bytes]:
    while block := stream.read(BLOCK_BYTES):
        yield block


class _Unpacker:
    def __init__(self, what: str, size: int, stack: ExitStack) -> None:
        self._what, self._stack = what, stack
        self._allowed = max(limits.UNPACKED_FREE_BYTES, size * limits.UNPACKED_RATIO)

    def content(self, name: str, stream: Any, layers: int = 0) -> Content:
        kind = recognise(self._what, name, stream.read(HEAD_BYTES))
        stream.seek(0)
        if kind == "zip":
            with self._reading("workbook" if name.lower().endswith(WORKBOOK_NAMES) else "zip file"):
                archive = zipfile.ZipFile(cast(Any, _Borrowed(stream)))
            kind = zipped_format(self._what, archive) or kind
            stream.seek(0)
        if kind not in get_args(Packing):
            return Content(cast(Format, kind), stream, _blocks(stream), layers > 0)
        if layers == _MOST_LAYERS:
            raise Refused(f"{self._what} is an archive within archives. Unpack it.")
        with self._reading(f"{kind} file"):
            name, packed = (
                self._member(archive) if kind == "zip" else (name.rpartition(".")[0], _inflated(kind, stream))
            )
        blocks = self._limited(kind, packed)
        head = next(blocks, b"")
        if recognise(self._what, name, head[:HEAD_BYTES]) == "text":
            return Content("text", None, chain([head], blocks), is_packed=True, is_empty=not head)
        spool = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        spool.writelines(chain([head], blocks))
        spool.seek(0)
        return self.content(name, spool, layers + 1)

    def _member(self, archive: zipfile.ZipFile) -> tuple[str, Any]:
        names = [
            name for name in archive.namelist() if not name.endswith("/") and not is_hidden(name.removeprefix("./"))
        ]
        names = [name for name in names if not name.rpartition("/")[2].lower().startswith(("readme", "licen"))] or names
        if len(names) != 1:
            raise Refused(
                f"{self._what} is a zip archive that holds {listed(map(shown, names)) or 'no file'}. "
                "Put one table in an archive, or unpack it and give the file or folder as the `path`."
            )
        if archive.getinfo(names[0]).flag_bits & 1:
            raise Refused(f"{self._what} is a zip archive with a password. Deliver it without one.")
        return names[0], archive.open(names[0])

    def _limited(self, kind: str, packed: Any) -> Iterator[bytes]:
        total = 0
        with self._reading(f"{kind} file"):
            for block in _blocks(packed):
                if (total := total + len(block)) > self._allowed:
                    raise Refused(
                        f"{self._what} unpacks to more than {byte_size(self._allowed)}, past the limit of "
                        f"{limits.UNPACKED_RATIO} times its size. If that is right, deliver it unpacked or as Parquet."
                    )
                yield block

    @contextmanager
    def _reading(self, kind: str) -> Iterator[None]:
        damage = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
        try:
            yield
        except (*damage, pa.ArrowException) as error:
            if isinstance(error, Refused) or is_storage_fault(error):
                raise
            raise Refused(
                f"{self._what} is a truncated or damaged {kind} ({shown(error)}). Deliver it again."
            ) from None


class _Borrowed:
    """A stream that its reader can neither close nor move before its start, as a damaged archive would ask."""

    closed = False

    def __init__(self, stream: Any) -> None:
        self._stream, self.read, self.tell = stream, stream.read, stream.tell
        stream.seek(0, 2)
        self._size = stream.tell()
        stream.seek(0)

    def seek(self, offset: int, whence: int = 0) -> int:
        if not 0 <= (position := offset + (0, self.tell(), self._size)[whence]) <= self._size:
            raise OSError("it points outside itself")
        self._stream.seek(position)
        return position

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        pass


def _inflated(kind: str, stream: Any) -> Any:
    borrowed: Any = _Borrowed(stream)
    if kind == "gzip":
        return gzip.GzipFile(fileobj=borrowed, mode="rb")
    return lzma.LZMAFile(borrowed) if kind == "xz" else pa.CompressedInputStream(pa.PythonFile(borrowed, "r"), kind)
