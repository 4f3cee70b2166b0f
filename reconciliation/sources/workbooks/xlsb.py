"""Finds the marks of an .xlsb workbook. The numbers and layouts of records are those of Microsoft's [MS-XLSB]."""

import struct
import zipfile
from collections.abc import Iterator, Sequence

from reconciliation.sources.workbooks.cells import Marks, padding_of
from reconciliation.sources.workbooks.package import related

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}  # all others are #N/A

# These are kinds of record.
_ROW = 0
_NUMBER_FORMAT = 44
_STYLE = 47
_SHEET = 156
_MERGE = 176
_CELL_STYLES = 617
_ERROR_CELLS = (3, 11)
_NUMBER_CELLS = (2, 5, 9)

_LOW_BITS = 0x7F  # a byte above this is followed by another of the same number
_HIDDEN_BIT = 0x10  # fDyZero
_STYLE_BITS = 0xFFFFFF
_LENGTH_BYTES = 4  # before a text, which has two bytes for each character
_SHEET_LINK_OFFSET = 8


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    """Return the marks of the sheets with these titles."""
    with zipfile.ZipFile(path) as archive:
        parts = related(archive, "xl/workbook.bin")
        links = _sheet_links(archive.read("xl/workbook.bin"))
        paddings = _paddings(archive.read(parts["styles"])) if "styles" in parts else {}
        return {title: _sheet_marks(archive.read(parts[links[title]]), paddings) for title in titles}


def _records(data: bytes) -> Iterator[tuple[int, int]]:
    """Yield each record's kind, and where its content starts. Kind and size come first, seven bits to a byte."""
    position = 0
    while position < len(data):
        kind = data[position]
        position += 1
        if kind > _LOW_BITS:
            kind = (kind & _LOW_BITS) | (data[position] & _LOW_BITS) << 7
            position += 1

        size = 0
        shift = 0
        while data[position] > _LOW_BITS:
            size |= (data[position] & _LOW_BITS) << shift
            shift += 7
            position += 1
        size |= data[position] << shift
        position += 1

        yield kind, position
        position += size


def _text(data: bytes, start: int) -> str:
    [length] = struct.unpack_from("<i", data, start)
    first = start + _LENGTH_BYTES
    return data[first : first + 2 * max(length, 0)].decode("utf-16-le")


def _sheet_links(book: bytes) -> dict[str, str]:
    """Return the id of each sheet's part, by its title."""
    links = {}
    for kind, start in _records(book):
        if kind == _SHEET:
            link_start = start + _SHEET_LINK_OFFSET
            link = _text(book, link_start)
            title = _text(book, link_start + _LENGTH_BYTES + 2 * len(link))
            links[title] = link
    return links


def _paddings(data: bytes) -> dict[int, str]:
    """Return the formats that pad with zeros, by the number of a cell's style."""
    padding_by_format = {}
    format_of_style: list[bytes] = []
    for kind, start in _records(data):
        if kind == _NUMBER_FORMAT:
            format_id = data[start : start + 2]
            padding_by_format[format_id] = padding_of(_text(data, start + 2))
        elif kind == _CELL_STYLES:
            format_of_style.clear()  # those before were named styles
        elif kind == _STYLE:
            format_of_style.append(data[start + 2 : start + 4])
    paddings = {}
    for style, format_id in enumerate(format_of_style):
        if pattern := padding_by_format.get(format_id):
            paddings[style] = pattern
    return paddings


def _sheet_marks(data: bytes, paddings: dict[int, str]) -> Marks:
    marks = Marks()
    row = 0
    for kind, start in _records(data):
        if kind == _ROW:
            row, flags = struct.unpack_from("<I7xB", data, start)
            if flags & _HIDDEN_BIT:
                marks.hidden.append(range(row, row + 1))
        elif kind in _ERROR_CELLS:
            column, _, code = struct.unpack_from("<IIB", data, start)
            marks.errors[row, column] = _ERRORS.get(code, "#N/A")
        elif paddings and kind in _NUMBER_CELLS:
            column, style = struct.unpack_from("<II", data, start)
            if pattern := paddings.get(style & _STYLE_BITS):
                marks.paddings[row, column] = pattern
        elif kind == _MERGE:
            top, bottom, left, right = struct.unpack_from("<4I", data, start)
            marks.merges.append(((top, left), (bottom, right)))
    return marks
