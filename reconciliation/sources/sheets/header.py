"""Finds the row of a sheet that is its header, and checks it."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from reconciliation.errors import Refused
from reconciliation.limits import COLUMNS
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.values import looks_like_number
from reconciliation.text import counted, fold, listed, shown

HEAD_ROWS = 200  # the header is looked for among these
_TITLE_FIGURES = 2  # lines such as `Year,2027` that may pass for data before the real header comes
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?")  # what pandas calls a column without a name


class Row(NamedTuple):
    """A row is its cells as text, and the number of the line on which it starts."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Header:
    """A header names a sheet's columns."""

    line: int
    names: list[str]  # "" for a column without a name
    anchor: int  # the position of the value, the first period, or a lookup's key
    captions: list[str]  # the cells above it


def filled(cells: list[str]) -> int:
    """Count the cells that are not empty."""
    return len(cells) - cells.count("")


def first_filled(cells: list[str]) -> str:
    """Return the first cell that is not empty. There must be one."""
    return next(cell for cell in cells if cell)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ")


def likely_header(rows: list[Row]) -> Row | None:
    """Guess the header without help from a plan: it is the first row that is about as wide as most."""
    candidates = [row for row in rows if any(row.cells) and not _is_comment(row.cells)]
    if not candidates:
        return None
    rows_by_width = Counter(filled(row.cells) for row in candidates)
    usual_width = max(rows_by_width, key=lambda width: (width > 1, rows_by_width[width], width))
    return next(row for row in candidates if _width_as_header(row.cells) >= usual_width)


def _width_as_header(cells: list[str]) -> int:
    """Count the columns that these cells would head. A data frame's index is one, though it has no name."""
    names = filled(cells)
    may_have_index = not cells[0] and names > 1
    return names + 1 if may_have_index else names


def find_header(rows: list[Row], roles: Roles | None) -> Row | None:
    """Find the row that names the expected column.

    A title above it, or a label below, can hold the same word. So a later row takes the place of an earlier one if it
    is as wide, or wider once data has come between them. A few rows of data end the search.
    """
    if roles is None:
        return likely_header(rows)
    best: Row | None = None
    data_rows = 0
    for row in rows:
        if best is not None:
            if filled(best.cells) > 1 and _is_data(row.cells, best.cells, roles):
                data_rows += 1
            if data_rows > _TITLE_FIGURES:
                break
            least_width = filled(best.cells) + 1 if data_rows else filled(best.cells)
            if filled(row.cells) < least_width:
                continue
        if not any(cell and roles.is_anchor(cell) for cell in row.cells):
            continue
        if best is not None and data_rows and set(best.cells) <= {*row.cells, ""}:
            break  # a second table, which is refused further on
        has_numbers = any(looks_like_number(cell) and not roles.is_anchor(cell) for cell in row.cells)
        if not has_numbers or (best is None and row == likely_header(rows)):
            best = row
    return best


def _is_data(cells: list[str], names: list[str], roles: Roles) -> bool:
    """Say whether a row has a number where these names expect one. In a lookup, any row may be data."""
    if roles.is_lookup:
        return True
    return any(roles.is_number(name) and looks_like_number(cell) for name, cell in zip(names, cells))


def no_header(what: str, rows: list[Row], roles: Roles | None) -> Refused:
    """Return the refusal of a sheet in which no row names the expected column."""
    likely = likely_header(rows)
    if likely is None or roles is None:
        return Refused(f"{what} is empty. Deliver it with a header and rows.")
    hint = f"Its columns are {listed((shown(name) for name in likely.cells if name), 20)}."
    if filled(likely.cells) == 1:
        hint += " If that is several columns, set its `delimiter`."
    elif not roles.wide and any(looks_like_number(cell) for cell in likely.cells):
        hint += " If that is a row of data, export it with a header (Redshift's HEADER, Spark's `header` option)."
    if roles.wide:
        return Refused(
            f"{what} has no column whose header is a {roles.wide}, as `wide: {roles.wide}` expects. {hint} "
            "Give each period with its year, such as 2027-03, or correct `wide`."
        )
    if roles.stack:
        return Refused(f"{what} has none of the columns that `stack` lists. {hint} Correct `stack`.")
    if roles.has_overrides:
        return Refused(f"{what} has no column `table`. {hint} Add it, with the table that each override is for.")
    if roles.is_lookup:
        return Refused(f"{what} has no column {shown(roles.anchor)}. {hint} Correct the lookup's `key`, or `rename`.")
    return Refused(
        f"{what} has no column {shown(roles.anchor)}. {hint} Name the forecast column with `value` or `rename`, "
        "or set `wide` if each period has a column, or `stack` if each zone or product has."
    )


def checked_header(what: str, rows: list[Row], header_row: Row, roles: Roles | None, notes: list[str]) -> Header:
    """Make a header of one of a sheet's first rows, and note any title above it."""
    names = _checked_names(what, header_row)
    anchors = (position for position, name in enumerate(names) if name and (roles is None or roles.is_anchor(name)))
    anchor = next(anchors, None)
    if anchor is None:
        raise no_header(what, rows, roles)

    titles = [row for row in rows if row.line < header_row.line and any(row.cells)]
    captions: list[str] = []
    for title in titles:
        captions.extend(cell for cell in title.cells if cell)
    header = Header(header_row.line, names, anchor, captions)
    if titles:
        if roles:
            _check_last_title(what, titles[-1], header, roles)
        notes.append(f"{what}: skipped {counted(len(titles), 'line')} above the header ({shown(captions[0])}).")
    return header


def _checked_names(what: str, row: Row) -> list[str]:
    """Return the names in a header's row, unless there are too many, none, or two alike."""
    width = max(position + 1 for position, cell in enumerate(row.cells) if cell)
    if width > COLUMNS:
        raise Refused(f"{what} has {width:,} columns; the limit is {COLUMNS:,}. Deliver one row for each key.")
    names = ["" if _UNNAMED.fullmatch(cell) else cell.strip() for cell in row.cells]
    if not any(names):
        raise Refused(f"{what} has no names in its header, on line {row.line:,}. Name its columns.")
    counts = Counter(fold(name) for name in names if name)
    repeated = [shown(name) for name, count in counts.items() if count > 1]
    if repeated:
        raise Refused(
            f"{what} has more than one column named {listed(repeated)}, on line {row.line:,}. "
            "Give each column a name of its own."
        )
    return names


def _check_last_title(what: str, title: Row, header: Header, roles: Roles) -> None:
    """Refuse a row that a sort moved above the header, which must not pass for its title."""
    is_apart = title.line < header.line - 1
    reads_like_title = title.cells[0].endswith(":") or _is_comment(title.cells)
    is_narrower = filled(title.cells) < filled(header.names)
    if is_apart or reads_like_title or is_narrower:
        return
    if _is_data(title.cells, header.names, roles):
        raise Refused(
            f"{what} has a row of data on line {title.line:,}, above its header on line {header.line:,}. "
            "Move the header to the top, or leave an empty line below a title."
        )
