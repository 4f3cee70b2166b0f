"""Times of day that end their interval, and are read as its start. Each day's last one would count on the next day."""

from collections.abc import Iterator

import pyarrow.compute as pc

from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.intervals import clocks, run_to_midnight, wall_time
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
            elif not sign and not signs[other.table] and _is_open(plan, coverage) and _ends_times_of(coverage, other):
                yield _refusal(coverage, f"they run one interval later than those of {other.table}")


def _ends_times_of(coverage: Coverage, other: Coverage) -> bool:
    """Say whether a table's times end just the hours that the other covers, as 09:00 to 18:00 do 08:00 to 17:45."""
    if not (coverage.times_of_day and other.times_of_day and coverage.intervals and other.intervals):
        return False
    own, others = (sorted(map(wall_time, times.periods)) for times in (coverage.times_of_day, other.times_of_day))
    is_finer = other.intervals.length < coverage.intervals.length
    return is_finer and (own[0] - coverage.intervals.length, own[-1]) == (
        others[0],
        others[-1] + other.intervals.length,
    )


def _is_open(plan: Plan, coverage: Coverage) -> bool:
    """Say whether no setting has settled what a table's times are."""
    return not coverage.time.stamps and "periods" not in plan.validation.accept


def check_actuals_for_interval_ends(plan: Plan, coverage: Coverage) -> Iterator[Refusal]:
    assert plan.actuals is not None
    sign = _sign(plan, plan.actuals, coverage)
    if sign and _has_midnight(coverage):
        yield _refusal(coverage, sign)


def _has_midnight(coverage: Coverage) -> bool:
    return bool(coverage.times_of_day and "00:00:00" in clocks(coverage.times_of_day.periods))


def _sign(plan: Plan, file: File, coverage: Coverage) -> str | None:
    """Say what shows that a table's times end their intervals, unless they are read so or a setting has settled it."""
    if not coverage.times_of_day or not _is_open(plan, coverage):
        return None
    if pc.any(pc.match_substring_regex(coverage.date_labels, "[ Tt]24:00")).as_py():
        return None
    if run_to_midnight(coverage.times_of_day):
        times = coverage.times_of_day.periods
        return f"they run from {min(times)}, one interval after midnight, to the midnight of {max(times)}"
    names = list(filter(is_named_by_end, names_of_column(plan, file, coverage.layout, "date")))
    return f"their column is called `{names[0]}`" if names else None


def _refusal(coverage: Coverage, sign: str) -> Refusal:
    return Refusal(
        f"The times in `{coverage.layout.name_of('date')}` of {coverage.table} seem to end their intervals: {sign}. "
        "They are read as starts, so each row would count one interval late. Set `stamps: end` for "
        f"{coverage.table} or, if they are starts, `stamps: start`."
    )
