"""What a delivered file is, by its content. Its name settles only what the content leaves open."""

import re
import zipfile
from typing import Literal

from reconciliation.errors import Refused

Format = Literal["parquet", "arrow", "text", "xlsx", "xlsb", "xls", "ods"]
Packing = Literal["gzip", "zstd", "bz2", "xz", "lz4", "zip"]
WORKBOOKS = ("xlsx", "xlsb", "xls", "ods")
HEAD_BYTES = 1024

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
_EXPORT = "Export the table as CSV or Parquet"
_UNPACK = "Unpack it, and give the file or folder that it holds"
_MARKUP = rb"(?:\xef\xbb\xbf)?\s*"
_OTHERS = {
    rb"PARE.*\x00": ("encrypted Parquet", "Deliver it without Parquet's own encryption"),
    rb"FEA1.*\x00": ("Feather of version 1", "Save it again with a current library, or as Parquet"),
    rb"ORC.*\x00": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"SQLite format 3\x00": ("an SQLite database", _EXPORT),
    rb".{8}DUCK.*\x00": ("a DuckDB database", _EXPORT),
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("an HDF5 or NetCDF file", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]": ("R data", _EXPORT),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS data set", _EXPORT),
    rb"\$FL[23]@": ("an SPSS data set", _EXPORT),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": ("a Stata data set", _EXPORT),
    rb"MATLAB \d": ("MATLAB data", _EXPORT),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", _EXPORT),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb".{257}ustar[\x00 ]": ("a tar archive", _UNPACK),
    rb"\xff\x06\x00\x00sNaPpY|\x89LZO": ("compressed with Snappy or LZO", _UNPACK),
    rb"-----BEGIN PGP": ("encrypted with PGP", "Decrypt it"),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file that it stands for"),
    _MARKUP + rb"(?i:<!doctype html|<html|<table[ >]|MIME-Version:)": ("a web page (HTML)", "Save it as .xlsx or CSV"),
    _MARKUP + rb"<\?xml": ("XML", "Save it as .xlsx or CSV"),
    _MARKUP + rb"(\[\s*)?\{\s*\"[^\"]*\"\s*:|" + _MARKUP + rb"\[\s*\[": ("JSON", _EXPORT),
}
_ZIPPED_OTHERS = {"word/document.xml": "a Word document", "ppt/presentation.xml": "a PowerPoint presentation"}
_ZIPPED_OTHERS |= {"Index/Document.iwa": "an Apple Numbers document", "DataModel": "a Power BI file"}


def is_named_parquet(name: str) -> bool:
    return name.lower().endswith(_PARQUET_NAMES)


def recognise(what: str, name: str, head: bytes) -> Format | Packing:
    """`head` is the file's beginning. A zip archive may still turn out to be a workbook."""
    found = next((kind for start, kind in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)
    if found:
        return found
    for start, (kind, remedy) in _OTHERS.items():
        if re.match(start, head, re.DOTALL):
            raise Refused(f"{what} is {kind}, which is not read. {remedy}.")
    if head and name.lower().endswith(_TEXT_NAMES):
        return "text"
    is_text = head.startswith((b"\xff\xfe", b"\xfe\xff")) or not re.search(rb"[\x01-\x08\x0e-\x19]|\x00{4}", head)
    if is_named_parquet(name):
        if is_text and re.search(rb"[,;\t|].*\n", head):
            raise Refused(f"{what} is text, and not a Parquet file. Deliver it again, or name it .csv.")
        return "parquet"
    if not is_text:
        raise Refused(f"{what} is damaged, or of an unknown format. Deliver it as Parquet, Arrow, CSV or a workbook.")
    return "text"


def zipped_format(what: str, archive: zipfile.ZipFile) -> Format | None:
    """The kind of workbook, or None for a plain archive."""
    names = set(archive.namelist())
    if other := next((kind for member, kind in _ZIPPED_OTHERS.items() if member in names), None):
        raise Refused(f"{what} is {other}, which is not read. {_EXPORT}.")
    if "[Content_Types].xml" in names or "xl/workbook.xml" in names:
        return "xlsb" if "xl/workbook.bin" in names else "xlsx"
    return "ods" if {"mimetype", "content.xml"} <= names else None
