"""Finds the one sheet of a workbook that is the table, and reads it."""

from collections.abc import Collection, Iterator

from reconciliation.errors import Refusals, Refused
from reconciliation.plan import File
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Body, Sheet
from reconciliation.sources.sheets.grid import Grid, text_rows
from reconciliation.sources.sheets.header import Header, Row, checked_header, filled, find_header, no_header
from reconciliation.sources.sheets.stacked import with_joined_header
from reconciliation.sources.unpacking import Content
from reconciliation.sources.workbooks.loading import load_workbook
from reconciliation.text import counted, listed, shown

_BATCH_CELLS = 100_000


def read_workbook(what: str, content: Content, file: File, roles: Roles | None, notes: list[str]) -> dict[str, Sheet]:
    """Read the sheet that the plan names, or the one with the expected header. Without a plan, read all tables."""
    [wanted] = file.sheets or [""]
    book = load_workbook(what, content, wanted or None)
    if wanted and not book.sheets:
        titles = listed(map(shown, book.titles), 20)
        raise Refused(f"{what} has no sheet {shown(wanted)}. Its sheets are {titles}. Correct `sheet` in the plan.")
    grids = {sheet.title: Grid(f"{what}, sheet {shown(sheet.title)}", sheet) for sheet in book.sheets}
    heads = {}
    for title, grid in grids.items():
        if head := grid.head():
            heads[title] = with_joined_header(head, roles)

    header_rows = _header_rows(what, heads, roles)
    if other_titles := [shown(title) for title in heads if title not in header_rows]:
        notes.append(f"{what}: read the sheet {listed(map(shown, header_rows))}, and not {listed(other_titles)}.")
    sheets = {}
    refusals = Refusals()
    for title, header_row in header_rows.items():
        with refusals.gathered():
            header = checked_header(grids[title].what, heads[title], header_row, roles, notes)
            sheets[title] = _sheet_below(header, grids[title], roles, notes)
    if not sheets:
        refusals.refuse_if_any()
    return sheets


def _sheet_below(header: Header, grid: Grid, roles: Roles | None, notes: list[str]) -> Sheet:
    first_row = header.line  # lines count from 1 and rows from 0, so this is the row below the header
    numbers = set()
    if roles:
        numbers = {position for position, name in enumerate(header.names) if roles.is_number(name)}
        ignored = {position for position, name in enumerate(header.names) if roles.is_ignored(name)}
        grid.check(first_row, ignored)
    if hidden := grid.hidden_rows(first_row):
        rows = listed(str(row + 1) for row in hidden)
        notes.append(f"{grid.what}: read {counted(len(hidden), 'hidden row')} too ({rows}). `exclude` leaves rows out.")
    grid.show_labels(first_row, numbers)
    body = Body(grid.what, header, roles, notes)
    return Sheet(body.names, _batches(grid, header, numbers, body), point_is_usual=False, captions=header.captions)


def _header_rows(what: str, heads: dict[str, list[Row]], roles: Roles | None) -> dict[str, Row]:
    """Return the header of each sheet that could be the table. With a plan, there must be exactly one."""
    headers = {}
    for title, head in heads.items():
        if row := find_header(head, roles):
            headers[title] = row
    # A cover sheet may mention the column's name.
    with_several_columns = {title: row for title, row in headers.items() if filled(row.cells) > 1}
    headers = with_several_columns or headers
    if not headers:
        among = f" (sheets {listed(map(shown, heads))})" if len(heads) > 1 else ""
        raise no_header(what + among, max(heads.values(), key=len, default=[]), roles)
    if len(headers) > 1 and roles:
        raise Refused(
            f"{what} has several sheets that could be the table: {listed(map(shown, headers), 20)}. "
            "Choose one with `sheet` beside its `path` in the plan, or list there all that make up the table."
        )
    return headers


def _batches(grid: Grid, header: Header, numbers: Collection[int], body: Body) -> Iterator[Batch]:
    step = max(_BATCH_CELLS // len(header.names), 1)
    for start in range(header.line, grid.end, step):
        table = grid.table(range(start, min(start + step, grid.end)), numbers)
        first_line = start + 1
        if batch := body.regular(table, first_line):
            yield batch
        else:
            yield from body.batches(text_rows(table, first_line), has_width=False)
