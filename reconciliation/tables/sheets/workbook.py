"""One sheet of an .xlsx workbook."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Any

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.plan import File
from reconciliation.tables.sheets.body import Body, Sheet
from reconciliation.tables.sheets.header import HEAD_ROWS, Row, checked_header, filled, find_header, no_header
from reconciliation.tables.sheets.roles import Roles
from reconciliation.text import byte_size, fold, listed, shown

_LAST_ROW = 2**20  # of any Excel sheet
_PADDED = re.compile(r"0[0 -]*0")
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


@contextmanager
def _parsing(what: str) -> Iterator[None]:
    """openpyxl reports damage by any kind of exception. It reads from memory here, so none is a storage fault."""
    try:
        yield
    except (Refused, MemoryError):
        raise
    except Exception as error:
        raise Refused(
            f"{what} cannot be read as a workbook ({shown(error)}). Save it again as .xlsx, without a password."
        ) from None


def _load(data: bytes, data_only: bool) -> Any:
    import openpyxl

    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)


def _cells(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some writers state a range that leaves rows out
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if line > _LAST_ROW:
            raise ValueError(f"it has more than {_LAST_ROW:,} rows")
        yield line, cells


def _number_text(value: float) -> str:
    """Exact, and without a decimal mark, so that it reads alike beside text cells of either convention."""
    if isinstance(value, int) or value.is_integer():
        return str(int(value))
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _label(cell: Any) -> str:
    value = cell.value
    if isinstance(value, dt.datetime):
        return value.date().isoformat() if value.time() == dt.time() else value.isoformat(" ")
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return str(value).strip()  # a cell does not show its padding
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.15g}"
    pattern, digits = re.sub(r'[\\"]', "", cell.number_format or ""), str(int(value))
    if value < 0 or not _PADDED.fullmatch(pattern) or len(digits) > pattern.count("0"):
        return digits
    padded = iter(digits.zfill(pattern.count("0")))
    return "".join(next(padded) if mark == "0" else mark for mark in pattern)


class _Worksheet:
    def __init__(self, what: str, data: bytes, archive: zipfile.ZipFile, sheet: Any) -> None:
        self.what, self._data, self._archive, self._sheet = what, data, archive, sheet
        # A program that writes formulas without calculating them asks for this, and may store 0 as each result.
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        self._distrusts_zero = any(_RECALCULATE.search(archive.read(name)) for name in books)
        self._formulas: Iterator[tuple[int, Any]] | None = None
        self._formula_row: tuple[int, Any] = (0, ())

    def head(self) -> list[Row]:
        rows = (
            (line, ["" if cell.value is None else _label(cell) for cell in cells[: limits.COLUMNS + 1]])
            for line, cells in _cells(self._sheet)
        )
        return list(islice((row for row in rows if any(row[1])), HEAD_ROWS))

    def rows(self, after: int, numbers: set[int], ignored: set[int]) -> Iterator[Row]:
        with _parsing(self.what):
            merges = self._merges()
            spread: dict[int, tuple[int, str]] = {}  # a merged label stands for every row that it spans
            for line, cells in _cells(self._sheet):
                if line <= after:
                    continue
                texts = [self._text(line, i, cell, i in numbers, i in ignored) for i, cell in enumerate(cells)]
                for position, text in enumerate(texts if merges and any(texts) else []):
                    if (line, position) in merges and position not in numbers:
                        spread[position] = (merges[line, position], text)
                    elif not text and position in spread and line <= spread[position][0]:
                        texts[position] = spread[position][1]
                yield line, texts

    def _text(self, line: int, position: int, cell: Any, is_number: bool, is_ignored: bool) -> str:
        value = cell.value
        if not is_ignored and hasattr(cell, "coordinate"):
            if cell.data_type == "e":
                raise Refused(f"{self.what} has the error {shown(value)} in cell {cell.coordinate}. Correct that cell.")
            is_doubtful = cell.data_type == "n" and (value is None or value == 0 and self._distrusts_zero)
            if is_doubtful and self._is_formula(line, position):
                raise Refused(
                    f"{self.what} has a formula without a calculated value in cell {cell.coordinate}. "
                    "Open the workbook in a spreadsheet program and save it, or write values in place of formulas."
                )
        if value is None:
            return ""
        return _number_text(value) if is_number and type(value) in (int, float) else _label(cell)

    def _is_formula(self, line: int, position: int) -> bool:
        """openpyxl gives either results or formulas, so a second reader follows when one is in question."""
        if self._formulas is None:
            self._formulas = _cells(_load(self._data, data_only=False)[self._sheet.title])
        while self._formula_row[0] < line:
            self._formula_row = next(self._formulas)
        return self._formula_row[1][position].data_type == "f"

    def _merges(self) -> dict[tuple[int, int], int]:
        """The last line of each merged range, by its first cell. They are stored after the rows."""
        from openpyxl.utils import column_index_from_string

        merges, tail = {}, b""
        with self._archive.open(self._sheet._worksheet_path) as member:
            while block := member.read(2**22):
                if b"mergeCell" in (block := tail + block):
                    for column, first, last in _MERGE.findall(block):
                        merges[int(first), column_index_from_string(column.decode()) - 1] = int(last)
                tail = block[-100:]
        return merges


def read_workbook(what: str, source: Any, size: int, file: File, roles: Roles | None, notes: list[str]) -> Sheet:
    _check_size(what, size)
    data = source.read(size)
    with _parsing(what):
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check_size(what, sum(member.file_size for member in archive.infolist()))
        sheets = {
            sheet.title: _Worksheet(f"{what}, sheet {shown(sheet.title)}", data, archive, sheet)
            for sheet in _candidates(what, _load(data, data_only=True), file.sheet)
        }
        heads = {title: head for title, sheet in sheets.items() if (head := sheet.head())}
    headers = {title: row for title, head in heads.items() if (row := find_header(head, roles))}
    # A cover sheet may mention the column's name.
    headers = {title: row for title, row in headers.items() if filled(row[1]) > 1} or headers
    if not headers:
        among = f" (sheets {listed(map(shown, heads))})" if len(heads) > 1 else ""
        raise no_header(what + among, max(heads.values(), key=len, default=[]), roles)
    if len(headers) > 1 and roles:
        raise Refused(
            f"{what} has several sheets that could be the table: {listed(map(shown, headers), 20)}. "
            "Choose one with `sheet` beside its `path` in the plan."
        )
    title = max(headers, key=lambda title: len(heads[title]))
    if others := [other for other in heads if other != title]:
        notes.append(f"{what}: read the sheet {shown(title)}, and not {listed(map(shown, others))}.")
    sheet = sheets[title]
    header = checked_header(sheet.what, heads[title], headers[title], roles, notes)
    body = Body(sheet.what, header, roles, notes)
    numbers = {i for i, name in enumerate(header.names) if roles and roles.is_number(name)}
    ignored = {i for i, name in enumerate(header.names) if roles is None or roles.is_ignored(name)}
    batches = body.batches(sheet.rows(header.line, numbers, ignored), has_width=False)
    return Sheet(body.names, batches, point_is_usual=False, title=title if len(headers) > 1 else None)


def _check_size(what: str, size: int) -> None:
    if size > limits.WORKBOOK_UNPACKED_BYTES:
        raise Refused(
            f"{what} unpacks to {byte_size(size)} or more; the limit for a workbook is "
            f"{byte_size(limits.WORKBOOK_UNPACKED_BYTES)}. Deliver it as CSV or Parquet."
        )


def _candidates(what: str, book: Any, wanted: str | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in book.worksheets if fold(sheet.title) == fold(wanted)]:
        return named
    titles = listed((shown(sheet.title) for sheet in book.worksheets), 20)
    raise Refused(f"{what} has no sheet {shown(wanted)}. Its sheets are {titles}. Correct `sheet` in the plan.")
