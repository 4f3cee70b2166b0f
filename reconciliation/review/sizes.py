"""Ties that are past a limit by their tables' numbers of rows alone, so that no row need be read to say so."""

from collections.abc import Mapping

from reconciliation.data.layout import Layout
from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.plan import Plan
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import listed


def refuse_huge_ties(
    plan: Plan, sources: Mapping[str, PinnedTable], layouts: Mapping[str, Layout], limits: Limits
) -> None:
    """A table that is tied on all its columns has a key for each row. Only time or `skip` could leave some untied."""
    for pair, by, unmatched in ((tie.tables, tie.by, tie.unmatched or plan.unmatched) for tie in plan.asked_ties):
        first, second = (layouts[table] for table in pair)
        columns = set(first.labels) & set(second.labels) if by is None else set(map(plan.column_key, by))
        for layout in (first, second) if unmatched != "skip" else ():
            source = sources[layout.table]
            is_by_row = set(layout.dimensions) <= columns and not layout.has_time and not source.exclude
            if is_by_row and source.rows > limits.constraints:
                raise Refused(
                    f"Tying {' and '.join(pair)} on {listed(map(layout.name_of, layout.dimensions), 20)} takes "
                    f"{source.rows:,} constraints; the limit is {limits.constraints:,}. "
                    "Tie them on fewer columns with `agree` and `by`."
                )
