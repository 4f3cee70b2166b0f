"""The marks of an Excel 97-2003 workbook, which has at most 65,536 rows."""

import io
from collections.abc import Sequence

import xlrd

from reconciliation.sources.workbooks.cells import Marks, padding_of


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    book = xlrd.open_workbook(
        path, logfile=io.StringIO(), formatting_info=True, ragged_rows=True, ignore_workbook_corruption=True
    )
    formats = {key: padding_of(one.format_str or "") for key, one in book.format_map.items()}
    paddings = [formats.get(style.format_key) for style in book.xf_list]
    found = {title: Marks() for title in titles}
    for sheet in (sheet for sheet in book.sheets() if sheet.name in found):
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    error = xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#N/A")
                    found[sheet.name].errors[row, column] = error
                elif kind == xlrd.XL_CELL_NUMBER and (pattern := paddings[sheet.cell_xf_index(row, column)]):
                    found[sheet.name].paddings[row, column] = pattern
    return found
