"""Finds the marks of an .xlsx workbook by searching its XML. Parsing that would take five times as long as calamine."""

import re
import zipfile
from collections.abc import Iterator, Sequence

from reconciliation.sources.workbooks.cells import LETTERS, NOWHERE, Cell, Marks, padding_of
from reconciliation.sources.workbooks.package import elements, related

_USUAL_BOOK = "xl/workbook.xml"
_BLOCK_BYTES = 2**22
_ROOT_BYTES = 4096  # within which a sheet's root element starts
_ROOT = re.compile(rb"<(\w+:)?worksheet[\s>]")
_REFERENCE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["']""")
_NOT_A_NUMBER = re.compile(rb"""\bt=["'](?!n["'])""")

# In these, @ stands for the prefix of the sheet's namespace, such as `x:`. Most writers use none.
_ERROR_CELL = rb"""<@c(\s[^>]*?\bt=["']e["'][^>]*)(?<!/)>(?s:.*?)(?:<@v>([^<]*)|</@c>)"""
_STYLED_CELL = rb"""<@c(\s[^>]*?\bs=["'](%b)["'][^>]*)(?<!/)>"""
_HIDDEN_ROW = rb"""<@row\s(?=[^>]*?\bhidden=["'](?:1|true)["'])[^>]*?\br=["'](\d{1,9})["']"""
_FORMULA = rb"<@f\b[^>]*+(?:(?<=/)>|>[^<]*+</@f>)\s*"
_NO_RESULT = rb"(?:<@v\s*/>|<@v></@v>)?\s*</@c>"
_NO_RESULT_OR_ZERO = rb"(?:<@v\s*/>|<@v>0?</@v>)?\s*</@c>"


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    """Return the marks of the sheets with these titles."""
    with zipfile.ZipFile(path) as archive:
        book = _USUAL_BOOK if _USUAL_BOOK in archive.namelist() else related(archive, "")["officeDocument"]
        parts = related(archive, book)
        paddings = _paddings(archive, parts["styles"]) if "styles" in parts else {}
        # A program that writes formulas without calculating them asks for this, and may store 0 as each result.
        calculation = elements(archive, book, "calcPr")
        distrusts_zero = any(settings.get("fullCalcOnLoad") in ("1", "true") for settings in calculation)
        links = {}
        for sheet in elements(archive, book, "sheet"):
            links[sheet.get("name")] = next(value for name, value in sheet.items() if name.endswith("}id"))
        return {title: _sheet_marks(archive, parts[links[title]], paddings, distrusts_zero) for title in titles}


def _paddings(archive: zipfile.ZipFile, part: str) -> dict[bytes, str]:
    """Return the formats that pad with zeros, by the number of a cell's style as the XML spells it."""
    padding_by_format = {}
    for number_format in elements(archive, part, "numFmt"):
        padding_by_format[number_format.get("numFmtId")] = padding_of(number_format.get("formatCode", ""))
    paddings = {}
    for number, style in enumerate(elements(archive, part, "cellXfs/{*}xf")):
        if pattern := padding_by_format.get(style.get("numFmtId")):
            paddings[str(number).encode()] = pattern
    return paddings


def _row_blocks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """Yield a sheet's XML in blocks that cut no cell in two."""
    unfinished = b""
    with archive.open(part) as member:
        while block := member.read(_BLOCK_BYTES):
            block = unfinished + block
            end = block.rfind(b"row>") + 1
            yield block[:end]
            unfinished = block[end:]
    yield unfinished


def _cell(attributes: bytes) -> Cell:
    """Return the row and column of a cell from its attributes: `r="AB3"` is row 2 and column 27."""
    reference = _REFERENCE.search(attributes)
    if reference is None:
        return NOWHERE
    letters, line = reference.groups()
    column = 0
    for letter in letters:
        column = LETTERS * column + letter - ord("A") + 1
    return int(line) - 1, column - 1


def _sheet_marks(archive: zipfile.ZipFile, part: str, paddings: dict[bytes, str], distrusts_zero: bool) -> Marks:
    marks = Marks()
    prefix = b""
    for block in _row_blocks(archive, part):
        if root := _ROOT.search(block, 0, _ROOT_BYTES):
            prefix = root[1] or b""
        marks.errors |= _errors(block, prefix)
        marks.uncalculated += _uncalculated(block, prefix, distrusts_zero)
        if b"hidden=" in block:
            marks.hidden += [range(int(row[1]) - 1, int(row[1])) for row in _matches(_HIDDEN_ROW, block, prefix)]
        if paddings:
            for cell in _matches(_STYLED_CELL % b"|".join(paddings), block, prefix):
                attributes, style = cell.groups()
                marks.paddings[_cell(attributes)] = paddings[style]
    return marks


def _matches(pattern: bytes, block: bytes, prefix: bytes) -> Iterator[re.Match[bytes]]:
    return re.finditer(pattern.replace(b"@", prefix), block)


def _errors(block: bytes, prefix: bytes) -> dict[Cell, str]:
    if b't="e"' not in block and b"t='e'" not in block:
        return {}
    errors = {}
    for cell in _matches(_ERROR_CELL, block, prefix):
        attributes, value = cell.groups()
        errors[_cell(attributes)] = (value or b"#N/A").decode(errors="replace")
    return errors


def _uncalculated(block: bytes, prefix: bytes, distrusts_zero: bool) -> list[Cell]:
    """Find the formulas that should give a number, and have no stored result."""
    if b"<%bf" % prefix not in block:
        return []
    no_result = _NO_RESULT_OR_ZERO if distrusts_zero else _NO_RESULT
    cells = []
    for formula in _matches(_FORMULA + no_result, block, prefix):
        cell_start = block.rfind(b"<%bc" % prefix, 0, formula.start())
        attributes = block[cell_start : formula.start()]
        if not _NOT_A_NUMBER.search(attributes):
            cells.append(_cell(attributes))
    return cells
