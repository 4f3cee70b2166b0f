"""The marks of an .xlsb workbook. The numbers of records are those of Microsoft's [MS-XLSB]."""

import struct
import zipfile
from collections.abc import Iterator, Sequence

from reconciliation.sources.workbooks.cells import Marks, padding_of
from reconciliation.sources.workbooks.package import related

ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}  # all others are #N/A
_ROW, _NUMBER_FORMAT, _STYLE, _SHEET, _MERGE, _CELL_STYLES = 0, 44, 47, 156, 176, 617
_ERROR_CELLS, _NUMBER_CELLS = (3, 11), (2, 5, 9)


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    with zipfile.ZipFile(path) as archive:
        parts, book, links = related(archive, "xl/workbook.bin"), archive.read("xl/workbook.bin"), {}
        for start in (start for kind, start in _records(book) if kind == _SHEET):
            link = _text(book, start + 8)
            links[_text(book, start + 12 + 2 * len(link))] = link
        paddings = _paddings(archive.read(parts["styles"])) if "styles" in parts else {}
        return {title: _sheet_marks(archive.read(parts[links[title]]), paddings) for title in titles}


def _records(data: bytes) -> Iterator[tuple[int, int]]:
    """Each one's kind, and where its content starts. Kind and size are written seven bits to a byte."""
    at = 0
    while at < len(data):
        kind, at = data[at], at + 1
        if kind > 127:
            kind, at = kind & 127 | (data[at] & 127) << 7, at + 1
        size = shift = 0
        while data[at] > 127:
            size, shift, at = size | (data[at] & 127) << shift, shift + 7, at + 1
        yield kind, at + 1
        at += 1 + (size | data[at] << shift)


def _text(data: bytes, start: int) -> str:
    [length] = struct.unpack_from("<i", data, start)
    return data[start + 4 : start + 4 + 2 * max(length, 0)].decode("utf-16-le")


def _paddings(data: bytes) -> dict[int, str]:
    """By the number of a cell's style."""
    formats, styles = {}, list[bytes]()
    for kind, start in _records(data):
        if kind == _NUMBER_FORMAT:
            formats[data[start : start + 2]] = padding_of(_text(data, start + 2))
        elif kind == _CELL_STYLES:
            styles.clear()  # those before were named styles
        elif kind == _STYLE:
            styles.append(data[start + 2 : start + 4])
    return {number: pattern for number, style in enumerate(styles) if (pattern := formats.get(style))}


def _sheet_marks(data: bytes, paddings: dict[int, str]) -> Marks:
    marks, row = Marks(), 0
    for kind, start in _records(data):
        if kind == _ROW:
            [row] = struct.unpack_from("<I", data, start)
        elif kind in _ERROR_CELLS:
            column, _, code = struct.unpack_from("<IIB", data, start)
            marks.errors[row, column] = ERRORS.get(code, "#N/A")
        elif paddings and kind in _NUMBER_CELLS:
            column, style = struct.unpack_from("<II", data, start)
            if pattern := paddings.get(style & 0xFFFFFF):
                marks.paddings[row, column] = pattern
        elif kind == _MERGE:
            top, bottom, left, right = struct.unpack_from("<4I", data, start)
            marks.merges.append(((top, left), (bottom, right)))
    return marks
