"""Which row of a sheet is its header."""

import re
from collections import Counter
from dataclasses import dataclass

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.values import looks_like_number
from reconciliation.text import counted, fold, listed, shown

HEAD_ROWS = 200  # the header is looked for among these
_TITLE_FIGURES = 2  # lines such as `Year,2027` that may pass for data before the real header comes

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]  # "" for a column without a name
    anchor: int  # the position of the value, the first period, or a lookup's key
    captions: list[str]  # the cells above it


def filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ")


def likely_header(rows: list[Row]) -> Row | None:
    """Without help from a plan: the first row that is about as wide as most."""
    rows = [row for row in rows if any(row[1]) and not _is_comment(row[1])]
    if not rows:
        return None
    widths = Counter(filled(cells) for _, cells in rows)
    usual = max(widths, key=lambda width: (width > 1, widths[width], width))
    # A data frame's index has no name.
    return next(row for row in rows if filled(row[1]) + (not row[1][0] and filled(row[1]) > 1) >= usual)


def find_header(rows: list[Row], roles: Roles | None) -> Row | None:
    """The row that names the expected column. A title above it, or a label below, can hold the same word."""
    if roles is None:
        return likely_header(rows)
    best: Row | None = None
    data_rows = 0
    for row in rows:
        cells = row[1]
        if best and filled(best[1]) > 1 and (roles.is_lookup or _is_data(cells, best[1], roles)):
            data_rows += 1
        if data_rows > _TITLE_FIGURES:
            break
        if best and filled(cells) < filled(best[1]) + (data_rows > 0):
            continue
        if not any(cell and roles.is_anchor(cell) for cell in cells):
            continue
        has_numbers = any(looks_like_number(cell) and not roles.is_anchor(cell) for cell in cells)
        if best and data_rows and set(best[1]) <= {*cells, ""}:
            break  # a second table, which is refused further on
        if not has_numbers or best is None and row == likely_header(rows):
            best = row
    return best


def _is_data(cells: list[str], header: list[str], roles: Roles) -> bool:
    return any(roles.is_number(name) and looks_like_number(cell) for name, cell in zip(header, cells))


def no_header(what: str, rows: list[Row], roles: Roles | None) -> Refused:
    likely = likely_header(rows)
    if likely is None or roles is None:
        return Refused(f"{what} is empty. Deliver it with a header and rows.")
    found = f"Its columns are {listed((shown(name) for name in likely[1] if name), 20)}."
    if filled(likely[1]) == 1:
        found += " If that is several columns, set its `delimiter`."
    elif not roles.wide and any(map(looks_like_number, likely[1])):
        found += " If that is a row of data, export it with a header (Redshift's HEADER, Spark's `header` option)."
    if roles.wide:
        return Refused(
            f"{what} has no column whose header is a {roles.wide}, as `wide: {roles.wide}` expects. {found} "
            "Give each period with its year, such as 2027-03, or correct `wide`."
        )
    if roles.is_lookup:
        return Refused(f"{what} has no column {shown(roles.anchor)}. {found} Correct the lookup's `key`, or `rename`.")
    return Refused(
        f"{what} has no column {shown(roles.anchor)}. {found} Name the forecast column with `value` or `rename`, "
        "or set `wide` if each period has a column."
    )


def checked_header(what: str, rows: list[Row], row: Row, roles: Roles | None, notes: list[str]) -> Header:
    line, cells = row
    names = ["" if re.fullmatch(r"Unnamed: \d+(\.\d+)?", cell) else cell.strip() for cell in cells]
    if (width := max(position + 1 for position, cell in enumerate(cells) if cell)) > limits.COLUMNS:
        raise Refused(f"{what} has {width:,} columns; the limit is {limits.COLUMNS:,}. Deliver one row for each key.")
    if not any(names):
        raise Refused(f"{what} has no names in its header, on line {line:,}. Name its columns.")
    if repeated := [name for name, count in Counter(map(fold, filter(None, names))).items() if count > 1]:
        raise Refused(
            f"{what} has more than one column named {listed(map(shown, repeated))}, on line {line:,}. "
            "Give each column a name of its own."
        )
    anchor = next((i for i, name in enumerate(names) if name and (roles is None or roles.is_anchor(name))), None)
    if anchor is None:
        raise no_header(what, rows, roles)
    titles = [above for above in rows if above[0] < line and any(above[1])]
    header = Header(line, names, anchor, [cell for _, cells in titles for cell in cells if cell])
    if titles:
        if roles:
            _check_titles(what, titles, header, roles)
        first = next(cell for cell in titles[0][1] if cell)
        notes.append(f"{what}: skipped {counted(len(titles), 'line')} above the header ({shown(first)}).")
    return header


def _check_titles(what: str, titles: list[Row], header: Header, roles: Roles) -> None:
    """Rows that a sort moved above the header must not pass for its title."""
    line, cells = titles[-1]
    if line < header.line - 1 or cells[0].endswith(":") or _is_comment(cells) or filled(cells) < filled(header.names):
        return
    if roles.is_lookup or _is_data(cells, header.names, roles):
        raise Refused(
            f"{what} has a row of data on line {line:,}, above its header on line {header.line:,}. "
            "Move the header to the top, or leave an empty line below a title."
        )
