"""One sheet of cells in each workbook format. A cell is a value, an Error or a Padded number."""

import datetime as dt
import io
import struct
import zipfile
from typing import NamedTuple

import xlwt
from odf import opendocument, table, text

from tests.sources.reading import workbook


class Error(NamedTuple):
    text: str = "#DIV/0!"


class Padded(NamedTuple):
    number: int


def xlsx(rows, merges=()):
    """A merge is the top, bottom, left and right of its cells, from 0."""

    def change(book):
        for line in book.active.iter_rows():
            for cell in line:
                values = rows[cell.row - 1]
                if cell.column <= len(values) and isinstance(values[cell.column - 1], Padded):
                    cell.number_format = "000"
        for top, bottom, left, right in merges:
            book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)

    return workbook([[cell[0] if isinstance(cell, tuple) else cell for cell in row] for row in rows], change)


def xls(rows, merges=()):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sheet")
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            if isinstance(cell, Error):
                sheet.row(row).set_cell_error(column, cell.text)
            elif isinstance(cell, Padded):
                sheet.write(row, column, cell.number, xlwt.easyxf(num_format_str="000"))
            elif isinstance(cell, dt.date):
                sheet.write(row, column, cell, xlwt.easyxf(num_format_str="yyyy-mm-dd"))
            elif cell is not None:
                sheet.write(row, column, cell)
    sheet.merged_ranges.extend(merges)
    book.save(buffer)
    return buffer.getvalue()


def _ods_cell(cell):
    if cell is None:
        return table.TableCell()
    if isinstance(cell, Error):
        made, shown = table.TableCell(formula="of:=1/0", valuetype="string", stringvalue=""), cell.text
    elif isinstance(cell, Padded):
        made, shown = table.TableCell(valuetype="float", value=cell.number), f"{cell.number:03}"
    elif isinstance(cell, dt.date):
        made, shown = table.TableCell(valuetype="date", datevalue=cell), cell
    elif isinstance(cell, str):
        made, shown = table.TableCell(valuetype="string"), cell
    else:
        made, shown = table.TableCell(valuetype="float", value=cell), cell
    made.addElement(text.P(text=str(shown)))
    return made


def ods(rows, merges=()):
    book, sheet, buffer = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Sheet"), io.BytesIO()
    cells = [[_ods_cell(cell) for cell in row] for row in rows]
    for top, bottom, left, right in merges:
        cells[top][left].setAttribute("numberrowsspanned", bottom - top + 1)
        cells[top][left].setAttribute("numbercolumnsspanned", right - left + 1)
    for row in cells:
        sheet.addElement(line := table.TableRow())
        for cell in row:
            line.addElement(cell)
    book.spreadsheet.addElement(sheet)
    book.write(buffer)
    return buffer.getvalue()


def _record(kind, content=b""):
    def in_sevens(number):
        return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + in_sevens(number >> 7)

    return in_sevens(kind) + in_sevens(len(content)) + content


def _wide(label):
    return struct.pack("<I", len(label)) + label.encode("utf-16-le")


def _xlsb_cell(column, cell):
    if isinstance(cell, Error):
        return _record(3, struct.pack("<IIB", column, 0, 7))
    if isinstance(cell, str):
        return _record(6, struct.pack("<II", column, 0) + _wide(cell))
    if isinstance(cell, dt.date):
        return _record(5, struct.pack("<IId", column, 2, (cell - dt.date(1899, 12, 30)).days))
    return _record(5, struct.pack("<IId", column, *((1, cell.number) if isinstance(cell, Padded) else (0, cell))))


def xlsb(rows, merges=()):
    """No free library writes this format, so here are the few records of [MS-XLSB] that a reader needs."""
    sheet = [_record(129), _record(148, struct.pack("<4I", 0, len(rows) - 1, 0, max(map(len, rows)) - 1)), _record(145)]
    for row, cells in enumerate(rows):
        sheet.append(_record(0, struct.pack("<I13x", row)))
        sheet += [_xlsb_cell(column, cell) for column, cell in enumerate(cells) if cell is not None]
    sheet += [_record(146), *(_record(176, struct.pack("<4I", *merge)) for merge in merges), _record(130)]
    styles = [_record(615, struct.pack("<I", 1)), _record(44, struct.pack("<H", 164) + _wide("000")), _record(616)]
    styles += [_record(617, struct.pack("<I", 3)), *(_record(47, struct.pack("<HH12x", 0, n)) for n in (0, 164, 14))]
    book = [_record(131), _record(143), _record(156, struct.pack("<II", 0, 1) + _wide("rId1") + _wide("Sheet"))]
    links = "".join(
        f'<Relationship Id="{link}" Type="{_RELATIONS}/{kind}" Target="{target}"/>'
        for link, kind, target in (("rId1", "worksheet", "worksheets/sheet1.bin"), ("rId2", "styles", "styles.bin"))
    )
    root = f'<Relationship Id="rId1" Type="{_RELATIONS}/officeDocument" Target="xl/workbook.bin"/>'
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": f"<Relationships>{root}</Relationships>",
            "xl/workbook.bin": b"".join([*book, _record(144), _record(132)]),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>",
            "xl/styles.bin": b"".join([*styles, _record(618)]),
            "xl/worksheets/sheet1.bin": b"".join(sheet),
        }
    )


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


_RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
WORKBOOKS = {"xlsx": xlsx, "xls": xls, "xlsb": xlsb, "ods": ods}
