"""The reading process: `python -m ... PATH SECONDS [SHEET]`. It writes a pickled Workbook, or why it failed."""

import gc
import pickle
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from operator import itemgetter
from pathlib import Path

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from reconciliation import limits
from reconciliation.sources.workbooks.cells import Column, Workbook, Worksheet
from reconciliation.text import fold


def read(path: str, wanted: str | None) -> Workbook:
    book = CalamineWorkbook.from_path(path)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    chosen = [
        sheet.name
        for sheet in sheets
        if (sheet.visible == SheetVisibleEnum.Visible if wanted is None else fold(sheet.name) == fold(wanted))
    ]
    read_marks = import_module(f"reconciliation.sources.workbooks{Path(path).suffix}").read_marks
    with ThreadPoolExecutor(1) as beside:  # calamine holds no GIL while it parses
        marking = beside.submit(read_marks, path, chosen)
        parsed = [book.get_sheet_by_name(title) for title in chosen]
        marks, found = marking.result(), []
    for sheet in parsed:
        if sheet.height * sheet.width > limits.WORKBOOK_CELLS:
            raise ValueError(f"a sheet spans more than {limits.WORKBOOK_CELLS:,} cells")
        marks[sheet.name].merges = marks[sheet.name].merges or sheet.merged_cell_ranges or []
        rows = sheet.to_python()
        columns = [Column.of(list(map(itemgetter(at), rows))) for at in range(len(rows[0]) if rows else 0)]
        found.append(Worksheet(sheet.name, sheet.start or (0, 0), columns, marks[sheet.name]))
    return Workbook([sheet.name for sheet in sheets], found)


def _limit_resources(seconds: int) -> None:
    """calamine takes memory for every cell up to the last filled one, however far off that is."""
    with suppress(OSError, ValueError):  # a limit may be lower already, and only Linux has this file
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, 2 * seconds))  # a damaged file can make it loop
        taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (taken + limits.WORKBOOK_MEMORY_BYTES,) * 2)


def main() -> None:
    _limit_resources(int(sys.argv[2]))
    gc.disable()  # it would walk millions of cells, again and again
    try:
        result: Workbook | str = read(sys.argv[1], next(iter(sys.argv[3:]), None))
    except ImportError:
        raise
    except BaseException as error:  # the libraries report damage by any kind of exception, and by panics
        result = str(error) or type(error).__name__
    pickle.dump(result, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    main()
