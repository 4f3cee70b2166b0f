"""Finds the one sheet of a workbook that is the table, and reads it."""

from collections.abc import Collection, Iterator

from reconciliation.errors import Refused
from reconciliation.plan import File
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Body, Sheet
from reconciliation.sources.sheets.grid import Grid, text_rows
from reconciliation.sources.sheets.header import Header, Row, checked_header, filled, find_header, no_header
from reconciliation.sources.sheets.stacked import with_joined_header
from reconciliation.sources.unpacking import Content
from reconciliation.sources.workbooks.loading import load_workbook
from reconciliation.text import listed, shown

_BATCH_CELLS = 100_000


def read_workbook(what: str, content: Content, file: File, roles: Roles | None, notes: list[str]) -> Sheet:
    """Read the sheet that the plan names, or the one with the expected header. Without a plan, take the longest."""
    book = load_workbook(what, content, file.sheet)
    if file.sheet is not None and not book.sheets:
        titles = listed(map(shown, book.titles), 20)
        raise Refused(f"{what} has no sheet {shown(file.sheet)}. Its sheets are {titles}. Correct `sheet` in the plan.")
    grids = {sheet.title: Grid(f"{what}, sheet {shown(sheet.title)}", sheet) for sheet in book.sheets}
    heads = {}
    for title, grid in grids.items():
        if head := grid.head():
            heads[title] = with_joined_header(head, roles)

    header_rows = _header_rows(what, heads, roles)
    title = max(header_rows, key=lambda title: len(heads[title]))
    other_titles = [shown(other) for other in heads if other != title]
    if other_titles:
        notes.append(f"{what}: read the sheet {shown(title)}, and not {listed(other_titles)}.")

    grid = grids[title]
    header = checked_header(grid.what, heads[title], header_rows[title], roles, notes)
    first_row = header.line  # lines count from 1 and rows from 0, so this is the row below the header
    numbers = set()
    if roles:
        numbers = {position for position, name in enumerate(header.names) if roles.is_number(name)}
        ignored = {position for position, name in enumerate(header.names) if roles.is_ignored(name)}
        grid.check(first_row, ignored)
    grid.show_labels(first_row, numbers)
    body = Body(grid.what, header, roles, notes)
    return Sheet(
        body.names,
        _batches(grid, header, numbers, body),
        point_is_usual=False,
        captions=header.captions,
        title=title if len(header_rows) > 1 else None,
    )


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
            "Choose one with `sheet` beside its `path` in the plan."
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
