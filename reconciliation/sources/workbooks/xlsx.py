"""The marks of an .xlsx workbook. Parsing its XML a second time would take five times as long as calamine does."""

import re
import zipfile
from collections.abc import Iterator, Sequence

from reconciliation.sources.workbooks.cells import NOWHERE, Cell, Marks, padding_of
from reconciliation.sources.workbooks.package import elements, related

_BLOCK_BYTES = 2**22
_PREFIX = re.compile(rb"<(\w+:)?worksheet[\s>]")
_PLACE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["']""")
_NOT_A_NUMBER = re.compile(rb"""\bt=["'](?!n["'])""")


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    with zipfile.ZipFile(path) as archive:
        book = "xl/workbook.xml" if "xl/workbook.xml" in archive.namelist() else related(archive, "")["officeDocument"]
        parts = related(archive, book)
        paddings = _paddings(archive, parts["styles"]) if "styles" in parts else {}
        # A program that writes formulas without calculating them asks for this, and may store 0 as each result.
        distrusts_zero = any(one.get("fullCalcOnLoad") in ("1", "true") for one in elements(archive, book, "calcPr"))
        links = {
            sheet.get("name"): next(link for name, link in sheet.items() if name.endswith("}id"))
            for sheet in elements(archive, book, "sheet")
        }
        return {title: _sheet_marks(archive, parts[links[title]], paddings, distrusts_zero) for title in titles}


def _paddings(archive: zipfile.ZipFile, part: str) -> dict[bytes, str]:
    """By the number of a cell's style."""
    formats = {one.get("numFmtId"): padding_of(one.get("formatCode", "")) for one in elements(archive, part, "numFmt")}
    styles = enumerate(elements(archive, part, "cellXfs/{*}xf"))
    return {b"%d" % number: pattern for number, style in styles if (pattern := formats.get(style.get("numFmtId")))}


def _whole_rows(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    rest = b""
    with archive.open(part) as member:
        while block := member.read(_BLOCK_BYTES):
            block = rest + block
            end = block.rfind(b"row>") + 1
            yield block[:end]
            rest = block[end:]
    yield rest


def _cell(attributes: bytes) -> Cell:
    if not (place := _PLACE.search(attributes)):
        return NOWHERE
    column = 0
    for letter in place[1]:
        column = 26 * column + letter - ord("A") + 1
    return int(place[2]) - 1, column - 1


def _sheet_marks(archive: zipfile.ZipFile, part: str, paddings: dict[bytes, str], distrusts_zero: bool) -> Marks:
    marks, prefix = Marks(), b""
    for block in _whole_rows(archive, part):
        prefix = (root[1] or b"") if (root := _PREFIX.search(block, 0, 4096)) else prefix

        def found(pattern: bytes, block: bytes = block, prefix: bytes = prefix) -> Iterator[re.Match[bytes]]:
            return re.finditer(pattern.replace(b"@", prefix), block)

        if b't="e"' in block or b"t='e'" in block:
            for cell in found(rb"""<@c(\s[^>]*?\bt=["']e["'][^>]*)(?<!/)>(?s:.*?)(?:<@v>([^<]*)|</@c>)"""):
                marks.errors[_cell(cell[1])] = (cell[2] or b"#N/A").decode(errors="replace")
        if b"<%bf" % prefix in block:
            result = rb"(?:<@v\s*/>|<@v>%b</@v>)?" % (b"0?" if distrusts_zero else b"")
            for formula in found(rb"<@f\b[^>]*+(?:(?<=/)>|>[^<]*+</@f>)\s*%b\s*</@c>" % result):
                attributes = block[block.rfind(b"<%bc" % prefix, 0, formula.start()) : formula.start()]
                if not _NOT_A_NUMBER.search(attributes):
                    marks.uncalculated.append(_cell(attributes))
        if paddings:
            for cell in found(rb"""<@c(\s[^>]*?\bs=["'](%b)["'][^>]*)(?<!/)>""" % b"|".join(paddings)):
                marks.paddings[_cell(cell[1])] = paddings[cell[2]]
    return marks
