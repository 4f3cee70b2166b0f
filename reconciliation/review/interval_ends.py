"""Times of day that end their interval, and are read as its start. Each day's last one would count on the next day."""

from collections.abc import Iterator

import pyarrow.compute as pc

from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.intervals import clocks, run_to_midnight
from reconciliation.data.periods.readings import is_named_by_end
from reconciliation.plan import File, Plan
from reconciliation.remarks import Refusal
from reconciliation.review.evidence import Evidence, names_of_column


def check_interval_ends(evidence: Evidence) -> Iterator[Refusal]:
    plan = evidence.plan
    signs = {table: _sign(plan, plan.tables[table], coverage) for table, coverage in evidence.coverages.items()}
    for table, sign in signs.items():
        coverage = evidence.coverages[table]
        for tie, side in evidence.sides_of(table):
            other = tie.pairing.coverages[1 - side]
            is_read_alike = signs[other.table] and other.intervals == coverage.intervals
            if sign and tie.pairing.divisions and not is_read_alike and (_has_midnight(coverage) or other.times_of_day):
                yield _refusal(coverage, sign)


def check_actuals_for_interval_ends(plan: Plan, coverage: Coverage) -> Iterator[Refusal]:
    assert plan.actuals is not None
    sign = _sign(plan, plan.actuals, coverage)
    if sign and _has_midnight(coverage):
        yield _refusal(coverage, sign)


def _has_midnight(coverage: Coverage) -> bool:
    return bool(coverage.times_of_day and "00:00:00" in clocks(coverage.times_of_day.periods))


def _sign(plan: Plan, file: File, coverage: Coverage) -> str | None:
    """Say what shows that a table's times end their intervals, unless they are read so or a setting has settled it."""
    if not coverage.times_of_day or coverage.time.stamps or "periods" in plan.validation.accept:
        return None
    if pc.any(pc.match_substring_regex(coverage.date_labels, "[ Tt]24:00")).as_py():
        return None
    if run_to_midnight(coverage.times_of_day):
        return f"they run from {min(coverage.times_of_day.periods)} to {max(coverage.times_of_day.periods)}"
    names = list(filter(is_named_by_end, names_of_column(plan, file, coverage.layout, "date")))
    return f"their column is called `{names[0]}`" if names else None


def _refusal(coverage: Coverage, sign: str) -> Refusal:
    return Refusal(
        f"The times in `{coverage.layout.name_of('date')}` of {coverage.table} seem to end their intervals: {sign}. "
        "They are read as starts, so a row at midnight would count on the next day. Set `stamps: end` for "
        f"{coverage.table} or, if they are starts, `stamps: start`."
    )
