"""Finds the marks of an Excel 97-2003 workbook, which has at most 65,536 rows."""

import io
from collections.abc import Sequence

import xlrd

from reconciliation.sources.workbooks.cells import Marks, padding_of


def read_marks(path: str, titles: Sequence[str]) -> dict[str, Marks]:
    """Return the marks of the sheets with these titles."""
    book = xlrd.open_workbook(
        path, logfile=io.StringIO(), formatting_info=True, ragged_rows=True, ignore_workbook_corruption=True
    )
    padding_by_format = {key: padding_of(number.format_str or "") for key, number in book.format_map.items()}
    padding_by_style = [padding_by_format.get(style.format_key) for style in book.xf_list]
    marks_by_title = {title: Marks() for title in titles}
    for sheet in book.sheets():
        if sheet.name in marks_by_title:
            marks_by_title[sheet.name] = _sheet_marks(sheet, padding_by_style)
    return marks_by_title


def _sheet_marks(sheet: xlrd.sheet.Sheet, padding_by_style: list[str | None]) -> Marks:
    marks = Marks(hidden=[range(row, row + 1) for row, info in sorted(sheet.rowinfo_map.items()) if info.hidden])
    for row in range(sheet.nrows):
        for column, cell_type in enumerate(sheet.row_types(row)):
            if cell_type == xlrd.XL_CELL_ERROR:
                marks.errors[row, column] = xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#N/A")
            elif cell_type == xlrd.XL_CELL_NUMBER:
                pattern = padding_by_style[sheet.cell_xf_index(row, column)]
                if pattern:
                    marks.paddings[row, column] = pattern
    return marks
