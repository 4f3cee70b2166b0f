"""Plans that are past a limit by their tables' numbers of rows alone, so that no row need be read to say so."""

from collections.abc import Iterator, Mapping

from reconciliation.data.layout import Layout
from reconciliation.limits import BYTES_PER_SMOOTHED_ROW, Limits
from reconciliation.machine import available_memory
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import listed


def check_sizes(
    plan: Plan, tables: Mapping[str, PinnedTable], layouts: Mapping[str, Layout], limits: Limits
) -> Iterator[Refusal]:
    """Refuse too many smoothed rows, and the first tie that has a constraint for each row of too large a table."""
    yield from _check_smoothed_rows(plan, tables, limits)
    for tie in plan.asked_ties:
        if (tie.unmatched or plan.unmatched) == "skip":
            continue  # most keys may stay untied
        first, second = (layouts[table] for table in tie.tables)
        columns = set(first.labels) & set(second.labels) if tie.by is None else set(map(plan.column_key, tie.by))
        for layout in (first, second):
            table = tables[layout.table]
            if table.rows > limits.constraints and not layout.merged and _is_each_row_tied(table, layout, columns):
                yield Refusal(
                    f"Tying {' and '.join(tie.tables)} on {listed(map(layout.name_of, layout.dimensions), 20)} takes "
                    f"{table.rows:,} constraints; the limit is {limits.constraints:,}. "
                    "Tie them on fewer columns with `agree` and `by`."
                )
                return


def _check_smoothed_rows(plan: Plan, tables: Mapping[str, PinnedTable], limits: Limits) -> Iterator[Refusal]:
    rows = sum(tables[table].rows for table in plan.smoothed_tables if not tables[table].filter)
    if rows * BYTES_PER_SMOOTHED_ROW <= limits.unchecked_bytes and rows <= limits.smoothed_rows:
        return
    limit = min(limits.smoothed_rows, available_memory() // BYTES_PER_SMOOTHED_ROW)
    if rows > limit:
        yield Refusal(
            f"`smooth` holds all {rows:,} rows of {listed(plan.smoothed_tables)} in memory; the limit on this machine "
            f"is {limit:,}. Smooth a coarser table instead: the tables that are tied to it period by period follow it."
        )


def _is_each_row_tied(table: PinnedTable, layout: Layout, columns: set[str]) -> bool:
    """Say whether a table is tied on all of its columns, and no horizon or filter could leave rows out."""
    return set(layout.dimensions) <= columns and not layout.has_time and not table.filter
