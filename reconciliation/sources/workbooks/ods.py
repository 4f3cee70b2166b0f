"""The marks of an OpenDocument spreadsheet."""

import re
import zipfile
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import iterparse

from reconciliation import limits
from reconciliation.sources.workbooks.cells import Marks

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"
_WORTH_PARSING = re.compile(rb""":formula=|:value-type=["']error|-spanned=["'](?!1["'])|:p>0[\d -]*\d<""")
_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]?|Err:\d+")
_PADDED = re.compile(r"0[\d -]*\d")


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    found = {title: Marks() for title in titles}
    with zipfile.ZipFile(path) as archive:
        if not _WORTH_PARSING.search(archive.read("content.xml")):
            return found
        marks, row = Marks(), 0
        for event, element in iterparse(archive.open("content.xml"), ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                marks, row = found.get(element.get(f"{_TABLE}name", ""), Marks()), 0
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                rows = range(row, row := row + _count(element, "number-rows-repeated"))
                column = 0
                for cell in element:
                    _mark(marks, cell, rows, range(column, column := column + _count(cell, "number-columns-repeated")))
                element.clear()
    return found


def _count(element: Element, attribute: str) -> int:
    return int(element.get(_TABLE + attribute, 1))


def _mark(marks: Marks, cell: Element, rows: range, columns: range) -> None:
    text = "".join(part for line in cell.findall(_TEXT) for part in line.itertext())
    kinds, is_formula = (
        {kind for name, kind in cell.items() if name.endswith("}value-type")},
        f"{_TABLE}formula" in cell.attrib,
    )
    first = rows[0], columns[0]
    if "error" in kinds or (is_formula and _ERROR.fullmatch(text)):
        marks.errors |= {
            (row, column): text or "#N/A" for row in {rows[0], rows[-1]} for column in columns[: limits.COLUMNS]
        }
    elif is_formula and not kinds and not len(cell):
        marks.uncalculated.append(first)
    elif cell.get(_TYPE) == "float" and _PADDED.fullmatch(text):
        marks.paddings |= dict.fromkeys(((row, column) for row in rows for column in columns), re.sub(r"\d", "0", text))
    height, width = _count(cell, "number-rows-spanned"), _count(cell, "number-columns-spanned")
    if height * width > 1:
        marks.merges.append((first, (first[0] + height - 1, first[1] + width - 1)))
