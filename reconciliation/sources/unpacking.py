"""Takes a delivered file's content out of whatever it was compressed with or archived in."""

import gzip
import io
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

from reconciliation.errors import Refused
from reconciliation.limits import DEFAULT_LIMITS, UNPACKED_RATIO, Limits
from reconciliation.sources.folders.listing import is_hidden
from reconciliation.sources.formats import HEAD_BYTES, WORKBOOK_NAMES, Format, Packing, recognise, zipped_format
from reconciliation.storage import Entry, locate
from reconciliation.text import byte_size, listed, shown

_MOST_LAYERS = 2  # such as a gzipped file in a zip archive
_ZERO_TAIL = bytes(16)  # a whole gzip file ends in nine at the most
_ENCRYPTED_FLAG = 1  # of a zip archive's member
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    NotImplementedError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
)


@dataclass(frozen=True)
class Content:
    """This is an open file, unpacked, with the limits within which it is to be read."""

    format: Format
    name: str  # of the innermost file
    stream: Any  # at its start, and able to seek. Packed text has none
    blocks: Iterator[bytes]  # the same bytes
    limits: Limits
    is_packed: bool
    is_empty: bool = False  # and whole, as its packing proves


@contextmanager
def opened(what: str, entry: Entry, limits: Limits = DEFAULT_LIMITS) -> Iterator[Content]:
    """Open the pinned version of a file, and unpack it. `what` names it in messages."""
    location = locate(entry.url)
    with location.open(entry) as stream, ExitStack() as temporary_files:
        yield _Unpacker(what, entry.size, limits, temporary_files).content(location.name, stream)


def is_storage_fault(error: Exception) -> bool:
    """Say whether an error comes from the storage or the machine, and not from damage to the file.

    Arrow reports a damaged file as a bare OSError. One with an errno, or of a subclass, comes from storage.
    """
    if isinstance(error, OSError):
        return bool(error.errno) or type(error) not in (OSError, gzip.BadGzipFile)
    return isinstance(error, MemoryError)


def cut_short(what: str) -> Refused:
    """Return the refusal of a file that ends in zeros. A copy makes room first, and may be stopped as it fills that."""
    return Refused(f"{what} ends in zero bytes, as a copy does that was interrupted. Deliver it again.")


class _Unpacker:
    """Unpacks one file of `size` bytes, layer by layer."""

    def __init__(self, what: str, size: int, limits: Limits, temporary_files: ExitStack) -> None:
        self._what = what
        self._limits = limits
        self._temporary_files = temporary_files
        self._most_bytes = max(limits.unpacked_free_bytes, size * UNPACKED_RATIO)

    def content(self, name: str, stream: Any, layers: int = 0) -> Content:
        """Return what a stream holds. `layers` of packing have been taken off it already."""
        kind = recognise(self._what, name, stream.read(HEAD_BYTES))
        stream.seek(0)
        if kind == "zip":
            with self._refusing_damage("workbook" if name.lower().endswith(WORKBOOK_NAMES) else "zip file"):
                archive = zipfile.ZipFile(cast(Any, _Borrowed(stream)))
            kind = zipped_format(self._what, archive) or "zip"
            stream.seek(0)
        if kind not in get_args(Packing):
            return Content(cast(Format, kind), name, stream, self._blocks(stream), self._limits, is_packed=layers > 0)
        if layers == _MOST_LAYERS:
            raise Refused(f"{self._what} is an archive within archives. Unpack it.")

        if kind in ("gzip", "xz") and _ends_in_zeros(stream):  # their readers take zeros for padding, and stop there
            raise cut_short(self._what)
        with self._refusing_damage(f"{kind} file"):
            if kind == "zip":
                inner_name = self._only_member(archive)
                inner_stream = archive.open(inner_name)
            else:
                inner_name = name.rpartition(".")[0]
                inner_stream = _decompressed(kind, stream)
        return self._inner_content(inner_name, self._limited_blocks(kind, inner_stream), layers + 1)

    def _inner_content(self, name: str, blocks: Iterator[bytes], layers: int) -> Content:
        """Pass text on as it is unpacked. Any other format needs to seek, and so goes through a temporary file."""
        head = next(blocks, b"")
        blocks = chain([head], blocks)
        if recognise(self._what, name, head[:HEAD_BYTES]) == "text":
            return Content("text", name, None, blocks, self._limits, is_packed=True, is_empty=not head)
        copy = self._temporary_files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        copy.writelines(blocks)
        copy.seek(0)
        return self.content(name, copy, layers)

    def _only_member(self, archive: zipfile.ZipFile) -> str:
        """Name the one table in an archive. Hidden files do not count, nor does a readme or licence beside it."""
        files = [name for name in archive.namelist() if not name.endswith("/")]
        visible = [name for name in files if not is_hidden(name.removeprefix("./"))]
        tables = [name for name in visible if not name.rpartition("/")[2].lower().startswith(("readme", "licen"))]
        names = tables or visible
        if len(names) != 1:
            raise Refused(
                f"{self._what} is a zip archive that holds {listed(map(shown, names)) or 'no file'}. "
                "Put one table in an archive, or unpack it and give the file or folder as the `path`."
            )
        if archive.getinfo(names[0]).flag_bits & _ENCRYPTED_FLAG:
            raise Refused(f"{self._what} is a zip archive with a password. Deliver it without one.")
        return names[0]

    def _blocks(self, stream: Any) -> Iterator[bytes]:
        while block := stream.read(self._limits.text_block_bytes):
            yield block

    def _limited_blocks(self, kind: str, stream: Any) -> Iterator[bytes]:
        """Yield unpacked bytes, until they are more than the file may unpack to."""
        total = 0
        with self._refusing_damage(f"{kind} file"):
            for block in self._blocks(stream):
                total += len(block)
                if total > self._most_bytes:
                    raise Refused(
                        f"{self._what} unpacks to more than {byte_size(self._most_bytes)}, past the limit of "
                        f"{UNPACKED_RATIO} times its size. If that is right, deliver it unpacked or as Parquet."
                    )
                yield block

    @contextmanager
    def _refusing_damage(self, kind: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            if isinstance(error, Refused) or is_storage_fault(error):
                raise
            raise Refused(
                f"{self._what} is a truncated or damaged {kind} ({shown(error)}). Deliver it again."
            ) from None


class _Borrowed:
    """Lends a stream to a reader, which can neither close it nor seek outside it, as a damaged archive would ask."""

    closed = False

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.read = stream.read
        self.tell = stream.tell
        stream.seek(0, io.SEEK_END)
        self._size = stream.tell()
        stream.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self.tell(), io.SEEK_END: self._size}
        position = origins[whence] + offset
        if not 0 <= position <= self._size:
            raise OSError("it points outside itself")
        self._stream.seek(position)
        return position

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        pass


def _ends_in_zeros(stream: Any) -> bool:
    stream.seek(0, io.SEEK_END)
    stream.seek(max(stream.tell() - len(_ZERO_TAIL), 0))
    return bool(stream.read(len(_ZERO_TAIL)) == _ZERO_TAIL)


def _decompressed(kind: str, stream: Any) -> Any:
    borrowed: Any = _Borrowed(stream)
    if kind == "gzip":
        return gzip.GzipFile(fileobj=borrowed, mode="rb")
    if kind == "xz":
        return lzma.LZMAFile(borrowed)
    return pa.CompressedInputStream(pa.PythonFile(borrowed, "r"), kind)
