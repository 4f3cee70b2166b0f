"""Joins a header that takes several rows into one.

         2027          2028
item     Nov    Dec    Jan      ->    item   2027-11   2027-12   2028-01
"""

from reconciliation.plan import GRAINS
from reconciliation.sources.periods.headers import header_of, part_of_year, year_of
from reconciliation.sources.periods.spellings import looks_like_period
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.header import Row, filled
from reconciliation.sources.sheets.values import looks_like_number
from reconciliation.text import fold

_SEARCHED_ROWS = 30
_PARTS_OF_A_YEAR = ("month", "quarter", "week")


def with_joined_header(rows: list[Row], roles: Roles | None) -> list[Row]:
    """Return the same rows, where the last line of such a header has all its names and its other lines are gone."""
    for last in range(1, min(len(rows), _SEARCHED_ROWS)):
        below = rows[last + 1].cells if last + 1 < len(rows) else []
        for first in (last - 1, last - 2):
            are_adjacent = first >= 0 and rows[last].line - rows[first].line == last - first
            if not are_adjacent:
                continue
            names = _joined_names(rows[first : last + 1], below, roles)
            if names:
                joined = Row(rows[last].line, names)
                return with_joined_header([*rows[:first], joined, *rows[last + 1 :]], roles)
        if _is_header(rows[last - 1].cells, roles) and any(looks_like_number(cell) for cell in rows[last].cells):
            break  # the data has begun
    return rows


def _joined_names(rows: list[Row], below: list[str], roles: Roles | None) -> list[str] | None:
    """Return the names that two or three rows give together, or None if they are not one header."""
    width = max(len(row.cells) for row in rows)
    lines = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    names = _with_years(lines, roles)
    if not names and len(lines) == 2:
        return _side_by_side(lines[0], lines[1], below, roles)
    return names


def _is_header(cells: list[str], roles: Roles | None) -> bool:
    if roles is None:
        return len(cells) > 1 and all(cells)
    return filled(cells) > 1 and any(_is_anchor(cell, roles) for cell in cells)


def _is_anchor(cell: str, roles: Roles | None) -> bool:
    """Say whether a cell names the expected column. Without a plan, that is any period."""
    if roles is None:
        return not cell.isdigit() and any(looks_like_period(cell, grain) for grain in GRAINS)
    return bool(cell) and roles.is_anchor(cell)


def _with_years(lines: list[list[str]], roles: Roles | None) -> list[str] | None:
    """Join years to the months, quarters or weeks below or above them. Quarters may stand between years and months."""
    if len(lines) == 3 and not any(part_of_year(cell, "quarter") for cell in lines[1]):
        return None
    for grain in _PARTS_OF_A_YEAR:
        if roles is not None and roles.wide != grain:
            continue
        periods = _periods(lines[0], lines[-1], grain) or _periods(lines[-1], lines[0], grain)
        if periods:
            return [periods.get(position, _lowest_filled(cells)) for position, cells in enumerate(zip(*lines))]
    return None


def _lowest_filled(cells: tuple[str, ...]) -> str:
    return next((cell for cell in reversed(cells) if cell), "")


def _periods(years: list[str], parts: list[str], grain: str) -> dict[int, str] | None:
    """Return the period of each column that has one, or None if these are not lines of years and their parts.

    A year holds until the next one, and until then every part must come later than the one before it. Bare numbers
    could be data, so there must be several, and they must follow without a gap.
    """
    periods = {}
    year = None
    previous_year = ""
    previous_number = 0
    for position, (year_cell, cell) in enumerate(zip(years, parts)):
        if year_cell:
            year = year_of(year_cell) or None
        number = part_of_year(cell, grain)
        if not number:
            if looks_like_number(cell):
                return None
            continue
        if year is None:
            return None
        follows = number == previous_number + 1 if cell.isdigit() else number > previous_number
        if year == previous_year and not follows:
            return None
        periods[position] = header_of(year, cell, grain)
        previous_year = year
        previous_number = number
    if len(periods) <= 1 and any(cell.isdigit() for cell in parts):
        return None
    return periods


def _side_by_side(upper: list[str], lower: list[str], below: list[str], roles: Roles | None) -> list[str] | None:
    """Join two lines of which one names the periods or the value, and the other some of the labels."""
    upper_anchors = [position for position, cell in enumerate(upper) if _is_anchor(cell, roles)]
    lower_anchors = [position for position, cell in enumerate(lower) if _is_anchor(cell, roles)]
    if any(looks_like_number(cell) for position, cell in enumerate(lower) if position not in lower_anchors):
        return None
    if upper_anchors and not lower_anchors and (roles is None or roles.wide):
        return _with_line_below(upper, lower, upper_anchors)
    if lower_anchors and not upper_anchors:
        return _with_line_above(upper, lower, below)
    return None


def _with_line_below(upper: list[str], lower: list[str], periods: list[int]) -> list[str] | None:
    """Join a line of periods to the next: pandas puts the labels' names there, and reports a unit under each period."""
    label_count = periods[0]
    units = {lower[position] for position in periods}
    if label_count == 0 or len(units) > 1:
        return None
    if any(lower[:label_count]):
        upper_lacks_names = any(not name or fold(name) in GRAINS for name in upper[:label_count])
        is_header = all(lower[:label_count]) and upper_lacks_names
    else:
        is_header = units != {""}
    if not is_header:
        return None
    names = [lower_cell or upper_cell for upper_cell, lower_cell in zip(upper, lower)]
    for position in periods:
        names[position] = upper[position]
    return names


def _with_line_above(upper: list[str], lower: list[str], below: list[str]) -> list[str] | None:
    """Take from the line above the names that a header lacks. A name that is merged over both lines stands there."""
    unnamed = [position for position, cell in enumerate(below[: len(lower)]) if cell and not lower[position]]
    is_index = unnamed == [0] and below[0] in ("0", "1")
    if not unnamed or is_index or filled(upper) < 2 or not all(upper[position] for position in unnamed):
        return None
    return [upper[position] if position in unnamed else cell for position, cell in enumerate(lower)]
