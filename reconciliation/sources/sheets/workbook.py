"""The one sheet of a workbook that is the table."""

from collections.abc import Collection, Iterator

from reconciliation.errors import Refused
from reconciliation.plan import File
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Body, Sheet
from reconciliation.sources.sheets.grid import Grid, text_rows
from reconciliation.sources.sheets.header import checked_header, filled, find_header, no_header
from reconciliation.sources.sheets.stacked import with_joined_header
from reconciliation.sources.unpacking import Content
from reconciliation.sources.workbooks.loading import load_workbook
from reconciliation.text import listed, shown

_BATCH_CELLS = 100_000


def read_workbook(what: str, content: Content, file: File, roles: Roles | None, notes: list[str]) -> Sheet:
    book = load_workbook(what, content, file.sheet)
    if file.sheet is not None and not book.sheets:
        titles = listed(map(shown, book.titles), 20)
        raise Refused(f"{what} has no sheet {shown(file.sheet)}. Its sheets are {titles}. Correct `sheet` in the plan.")
    grids = {sheet.title: Grid(f"{what}, sheet {shown(sheet.title)}", sheet) for sheet in book.sheets}
    heads = {title: with_joined_header(head, roles) for title, grid in grids.items() if (head := grid.head())}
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
    grid = grids[title]
    header = checked_header(grid.what, heads[title], headers[title], roles, notes)
    body = Body(grid.what, header, roles, notes)
    numbers = {i for i, name in enumerate(header.names) if roles and roles.is_number(name)}
    if roles:
        grid.check(header.line, {i for i, name in enumerate(header.names) if roles.is_ignored(name)})
    grid.show_labels(header.line, numbers)
    batches = _batches(grid, header.line, max(_BATCH_CELLS // len(header.names), 1), numbers, body)
    return Sheet(body.names, batches, False, header.captions, title if len(headers) > 1 else None)


def _batches(grid: Grid, first: int, step: int, numbers: Collection[int], body: Body) -> Iterator[Batch]:
    for start in range(first, grid.end, step):
        table = grid.table(range(start, min(start + step, grid.end)), numbers)
        if batch := body.regular(table, start + 1):
            yield batch
        else:
            yield from body.batches(text_rows(table, start + 1), has_width=False)
