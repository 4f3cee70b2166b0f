"""A header that takes several rows, joined into one."""

from itertools import zip_longest

from reconciliation.plan import GRAINS
from reconciliation.sources.periods.headers import header_of, part_of_year, year_of
from reconciliation.sources.periods.spellings import looks_like_period
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.header import Row, filled
from reconciliation.sources.sheets.values import looks_like_number
from reconciliation.text import fold

_LOOKED_AT = 30  # rows
_NUMBERED = ("month", "quarter", "week")


def with_joined_header(rows: list[Row], roles: Roles | None) -> list[Row]:
    """The same rows, where the last line of such a header has all its names and its other lines are gone."""
    for last in range(1, min(len(rows), _LOOKED_AT)):
        for first in (last - 1, last - 2):
            if first < 0 or rows[last][0] - rows[first][0] != last - first:
                continue
            lines = [
                list(line) for line in zip(*zip_longest(*(cells for _, cells in rows[first : last + 1]), fillvalue=""))
            ]
            below = rows[last + 1][1] if last + 1 < len(rows) else []
            names = _with_years(lines, roles) or (len(lines) == 2 and _side_by_side(lines[0], lines[1], below, roles))
            if names:
                return with_joined_header([*rows[:first], (rows[last][0], names), *rows[last + 1 :]], roles)
        if _is_header(rows[last - 1][1], roles) and any(map(looks_like_number, rows[last][1])):
            break
    return rows


def _is_header(cells: list[str], roles: Roles | None) -> bool:
    if roles is None:
        return filled(cells) == len(cells) > 1
    return filled(cells) > 1 and any(_is_anchor(cell, roles) for cell in cells)


def _with_years(lines: list[list[str]], roles: Roles | None) -> list[str] | None:
    """Years above their months, quarters or weeks, or below them. Quarters may stand between years and months."""
    if len(lines) == 3 and not any(part_of_year(cell, "quarter") for cell in lines[1]):
        return None
    for grain in (grain for grain in _NUMBERED if roles is None or roles.wide == grain):
        for years, parts in ((lines[0], lines[-1]), (lines[-1], lines[0])):
            if periods := _periods(years, parts, grain):
                lowest = (next(filter(None, reversed(cells)), "") for cells in zip(*lines))
                return [periods.get(at, name) for at, name in enumerate(lowest)]
    return None


def _periods(years: list[str], parts: list[str], grain: str) -> dict[int, str] | None:
    """By column. A year holds until the next one, and then every part must come later than the one before it."""
    year, found, previous = None, {}, ("", 0)
    for at, (above, cell) in enumerate(zip(years, parts)):
        year = year_of(above) or (None if above else year)
        if number := part_of_year(cell, grain):
            is_next = year != previous[0] or number == previous[1] + 1 or (number > previous[1] and not cell.isdigit())
            if year is None or not is_next:
                return None
            found[at], previous = header_of(year, cell, grain), (year, number)
        elif looks_like_number(cell):
            return None
    return found if len(found) > 1 or not any(cell.isdigit() for cell in parts) else None


def _is_anchor(cell: str, roles: Roles | None) -> bool:
    if roles is None:
        return not cell.isdigit() and any(looks_like_period(cell, grain) for grain in GRAINS)
    return bool(cell) and roles.is_anchor(cell)


def _side_by_side(upper: list[str], lower: list[str], below: list[str], roles: Roles | None) -> list[str] | None:
    """One line names the periods or the value, and the other some of the labels."""
    above, under = ([at for at, cell in enumerate(line) if _is_anchor(cell, roles)] for line in (upper, lower))
    if any(looks_like_number(cell) for at, cell in enumerate(lower) if at not in under):
        return None
    if above and not under and (roles is None or roles.wide):
        return _with_line_below(upper, lower, above)
    return _with_line_above(upper, lower, below) if under and not above else None


def _with_line_below(upper: list[str], lower: list[str], periods: list[int]) -> list[str] | None:
    """pandas puts the labels' names on a line of their own, and reports put a unit under each period."""
    captions, labels = {lower[at] for at in periods}, periods[0]
    lacks_names = any(not name or fold(name) in GRAINS for name in upper[:labels])
    is_header = all(lower[:labels]) and lacks_names if any(lower[:labels]) else captions != {""}
    if not labels or len(captions) > 1 or not is_header:
        return None
    return [top if at in periods else bottom or top for at, (top, bottom) in enumerate(zip(upper, lower))]


def _with_line_above(upper: list[str], lower: list[str], below: list[str]) -> list[str] | None:
    """A name that is merged over both lines stands in the upper one."""
    nameless = [at for at, cell in enumerate(below[: len(lower)]) if cell and not lower[at]]
    is_index = nameless == [0] and below[0] in ("0", "1")
    if not nameless or is_index or filled(upper) < 2 or not all(upper[at] for at in nameless):
        return None
    return [upper[at] if at in nameless else cell for at, cell in enumerate(lower)]
