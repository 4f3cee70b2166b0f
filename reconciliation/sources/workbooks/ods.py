"""Finds the marks of an OpenDocument spreadsheet."""

import re
import zipfile
from collections.abc import Sequence
from itertools import product
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import iterparse

from reconciliation.limits import COLUMNS
from reconciliation.sources.workbooks.cells import Marks

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_PARAGRAPH = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"
# A file has no marks without a formula, an error, a merged cell, a hidden row or a leading zero.
_WORTH_PARSING = re.compile(
    rb""":formula=|:value-type=["']error|-spanned=["'](?!1["'])|:visibility=["'](?!visible)|:p>0[\d -]*\d<"""
)
_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]?|Err:\d+")
_PADDED = re.compile(r"0[\d -]*\d")


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    """Return the marks of the sheets with these titles."""
    marks_by_title = {title: Marks() for title in titles}
    with zipfile.ZipFile(path) as archive:
        if not _WORTH_PARSING.search(archive.read("content.xml")):
            return marks_by_title
        marks = Marks()
        next_row = 0
        for event, element in iterparse(archive.open("content.xml"), ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                title = element.get(f"{_TABLE}name", "")
                marks = marks_by_title.get(title, Marks())  # those of any other sheet are thrown away
                next_row = 0
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                rows = range(next_row, next_row + _count(element, "number-rows-repeated"))
                _add_row(marks, element, rows)
                next_row = rows.stop
                element.clear()
    return marks_by_title


def _count(element: Element, attribute: str) -> int:
    return int(element.get(_TABLE + attribute, 1))


def _add_row(marks: Marks, row: Element, rows: range) -> None:
    if row.get(f"{_TABLE}visibility", "visible") != "visible":
        marks.hidden.append(rows)
    next_column = 0
    for cell in row:
        columns = range(next_column, next_column + _count(cell, "number-columns-repeated"))
        _add_cell(marks, cell, rows, columns)
        next_column = columns.stop


def _add_cell(marks: Marks, cell: Element, rows: range, columns: range) -> None:
    """Add the marks of one element, which stands for equal cells in all these rows and columns."""
    text = "".join("".join(paragraph.itertext()) for paragraph in cell.findall(_PARAGRAPH))
    value_types = {value for name, value in cell.items() if name.endswith("}value-type")}
    is_formula = f"{_TABLE}formula" in cell.attrib
    top = rows[0]
    left = columns[0]
    if "error" in value_types or (is_formula and _ERROR.fullmatch(text)):
        # One error refuses the sheet, so the first and last of many rows will do.
        marks.errors |= dict.fromkeys(product({top, rows[-1]}, columns[:COLUMNS]), text or "#N/A")
    elif is_formula and not value_types and not len(cell):
        marks.uncalculated.append((top, left))
    elif cell.get(_VALUE_TYPE) == "float" and _PADDED.fullmatch(text):
        marks.paddings |= dict.fromkeys(product(rows, columns), re.sub(r"\d", "0", text))

    height = _count(cell, "number-rows-spanned")
    width = _count(cell, "number-columns-spanned")
    if height * width > 1:
        marks.merges.append(((top, left), (top + height - 1, left + width - 1)))
