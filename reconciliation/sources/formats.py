"""Tells a delivered file's format by its content. Its name settles only what the content leaves open."""

import re
import zipfile
from typing import Literal

from reconciliation.errors import Refused

Format = Literal["parquet", "arrow", "text", "xlsx", "xlsb", "xls", "ods"]
Packing = Literal["gzip", "zstd", "bz2", "xz", "lz4", "zip"]
WORKBOOKS = ("xlsx", "xlsb", "xls", "ods")
HEAD_BYTES = 1024
FORMATS_READ = (
    "The formats that are read are Parquet, Arrow, delimited text such as CSV, and workbooks (.xlsx, .xlsb, .xls, "
    ".ods), plain or packed with gzip, zstd, bzip2, xz, LZ4 or zip."
)

_PARQUET_NAMES = (".parquet", ".parq", ".pq")
WORKBOOK_NAMES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_TEXT_NAMES = (".csv", ".tsv", ".txt", ".psv", ".tab", ".dat")
_PACKED_NAMES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz", ".lz4", ".zip")
_ARROW_NAMES = (".feather", ".arrow", ".arrows", ".ipc")
SUFFIXES = (*_PARQUET_NAMES, *WORKBOOK_NAMES, *_TEXT_NAMES, *_PACKED_NAMES, *_ARROW_NAMES)

_SIGNATURES: dict[bytes, Format | Packing] = {
    rb"PAR1\x15|PAR1.*\x00": "parquet",
    rb"ARROW1\x00|\xff\xff\xff\xff": "arrow",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"\x1f\x8b": "gzip",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "zstd",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\xfd7zXZ\x00": "xz",
    rb"\x04\x22\x4d\x18": "lz4",
}
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_NEVER_IN_TEXT = re.compile(rb"[\x01-\x08\x0e-\x19]|\x00{4}")
_DELIMITED_LINE = re.compile(rb"[,;\t|].*\n")


def is_named_parquet(name: str) -> bool:
    return name.lower().endswith(_PARQUET_NAMES)


def is_named_otherwise(name: str) -> bool:
    """Say whether a file's name has a suffix, and one that is not usual for delimited text."""
    return "." in name and not name.lower().endswith(_TEXT_NAMES)


def recognise(what: str, name: str, head: bytes) -> Format | Packing:
    """Tell a file's format or packing from its first bytes. A zip archive may still turn out to be a workbook."""
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    if head and name.lower().endswith(_TEXT_NAMES):
        return "text"
    may_be_text = head.startswith(_UTF16_MARKS) or not _NEVER_IN_TEXT.search(head)
    if is_named_parquet(name):
        if may_be_text and _DELIMITED_LINE.search(head):
            raise Refused(f"{what} is text, and not a Parquet file. Deliver it again, or name it .csv.")
        return "parquet"  # Arrow will say what is wrong with it
    if not may_be_text:
        raise _not_read(what)
    return "text"


def zipped_format(what: str, archive: zipfile.ZipFile) -> Format | None:
    """Return the kind of workbook that a zip archive is, or None for a plain archive."""
    names = set(archive.namelist())
    is_office_package = "[Content_Types].xml" in names or "xl/workbook.xml" in names
    if is_office_package:
        if not any("workbook" in name.lower() or "sheet" in name.lower() for name in names):
            raise _not_read(what)
        return "xlsb" if "xl/workbook.bin" in names else "xlsx"
    if "mimetype" in names and "content.xml" in names:
        return "ods"
    return None


def _not_read(what: str) -> Refused:
    return Refused(f"{what} is damaged, or in a format that is not read. {FORMATS_READ} Deliver it again as such.")
