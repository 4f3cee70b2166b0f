"""Runs as the reading process: `python -m ... PATH SECONDS [SHEET]`.

It writes a pickled Workbook. If it cannot read the file, it writes the pickled cause, and ends with UNREADABLE_STATUS.
"""

import gc
import pickle
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from operator import itemgetter
from pathlib import Path

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from reconciliation.limits import WORKBOOK_CELLS, WORKBOOK_MEMORY_BYTES
from reconciliation.sources.workbooks.cells import UNREADABLE_STATUS, Column, Marks, Workbook, Worksheet
from reconciliation.text import fold


def read(path: str, wanted_title: str | None) -> Workbook:
    """Read the cells and marks of the sheet of this title, or else of every visible one."""
    book = CalamineWorkbook.from_path(path)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted_title is None:
        titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        titles = [sheet.name for sheet in sheets if fold(sheet.name) == fold(wanted_title)]

    # Each format's module is named like its suffix.
    read_marks = import_module(f"reconciliation.sources.workbooks{Path(path).suffix}").read_marks
    with ThreadPoolExecutor(1) as pool:  # calamine holds no GIL while it parses
        reading_marks = pool.submit(read_marks, path, titles)
        parsed_sheets = [book.get_sheet_by_name(title) for title in titles]
        marks = reading_marks.result()
    worksheets = [_worksheet(sheet, marks[sheet.name]) for sheet in parsed_sheets]
    return Workbook([sheet.name for sheet in sheets], worksheets)


def _worksheet(sheet: CalamineSheet, marks: Marks) -> Worksheet:
    if sheet.height * sheet.width > WORKBOOK_CELLS:
        raise ValueError(f"a sheet spans more than {WORKBOOK_CELLS:,} cells")
    merges = marks.merges or sheet.merged_cell_ranges or []
    rows = sheet.to_python()
    width = len(rows[0]) if rows else 0
    columns = [Column.from_cells(list(map(itemgetter(position), rows))) for position in range(width)]
    return Worksheet(sheet.name, sheet.start or (0, 0), columns, replace(marks, merges=merges))


def _limit_resources(seconds: int) -> None:
    """Bound this process. calamine takes memory for every cell up to the last filled one, however far off that is."""
    with suppress(OSError, ValueError):  # a limit may be lower already, and only Linux has this file
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, 2 * seconds))  # a damaged file can make it loop
        pages_taken = int(Path("/proc/self/statm").read_text().split()[0])
        most_bytes = pages_taken * resource.getpagesize() + WORKBOOK_MEMORY_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))


def main() -> None:
    path, seconds, *titles = sys.argv[1:]
    _limit_resources(int(seconds))
    gc.disable()  # it would walk millions of cells, again and again
    try:
        workbook = read(path, titles[0] if titles else None)
    except ImportError:
        raise
    except BaseException as error:  # the libraries report damage by any kind of exception, and by panics
        pickle.dump(str(error) or type(error).__name__, sys.stdout.buffer)
        sys.exit(UNREADABLE_STATUS)
    pickle.dump(workbook, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    main()
