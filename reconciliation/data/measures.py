"""Measures: a table's values as they are, or times some columns, as revenue is units times price.

B has a column for each class in each measure that a tie needs. A factor that is one number goes into B's entries.
"""

from collections.abc import Mapping
from typing import NamedTuple

from reconciliation.compute.arrays import Floats
from reconciliation.plan import Plan
from reconciliation.text import amount


class Factor(NamedTuple):
    """A number times some columns."""

    number: float = 1.0
    columns: tuple[str, ...] = ()

    @staticmethod
    def of(setting: float | str, plan: Plan) -> "Factor":
        return Factor(1.0, (plan.column_key(setting),)) if isinstance(setting, str) else Factor(setting)

    def times(self, other: "Factor") -> "Factor":
        return Factor(self.number * other.number, tuple(sorted(self.columns + other.columns)))

    def over(self, other: "Factor") -> "Factor | None":
        """None unless the other's columns cancel."""
        columns = list(self.columns)
        for column in other.columns:
            if column not in columns:
                return None
            columns.remove(column)
        return Factor(self.number / other.number, tuple(columns))

    def measure(self, table: str) -> str:
        """A name that no table can have, unless it is the table's own measure."""
        return " × ".join([table, *self.columns])

    def in_words(self) -> str:
        return " ".join(f"× {one}" for one in [*([amount(self.number)] if self.number != 1 else []), *self.columns])

    def applied(self, table: str, by_measure: Mapping[str, Floats]) -> Floats:
        """A table's totals by class, with this factor."""
        totals = by_measure[self.measure(table)]
        return totals if self.number == 1 else self.number * totals


def tie_factors(plan: Plan, table: str) -> list[Factor]:
    return [Factor.of(tie.factor[table], plan) for tie in plan.agree or [] if table in tie.factor]


def tables_like_actuals(plan: Plan) -> list[str]:
    """The tables that count what the actuals do, after their own `factor`. A tie's factor leads to something else."""
    ties = [(tie.tables, {tie.factor.get(table, 1.0) for table in tie.tables} == {1.0}) for tie in plan.agree or []]
    if all(is_plain for _, is_plain in ties):
        return list(plan.tables)
    sold = plan.column_key(plan.value_of(plan.actuals) if plan.actuals else plan.value)

    def unlikeness(table: str) -> tuple[bool, ...]:
        value, factors = plan.column_key(plan.value_of(plan.tables[table])), tie_factors(plan, table)
        is_converted = any(factor.number != 1 for factor in factors)
        return value != sold, value != plan.column_key(plan.value), is_converted, not factors

    reached = {min(plan.tables, key=unlikeness)}
    for _ in ties:
        reached = reached.union(*(tables for tables, is_plain in ties if is_plain and reached.intersection(tables)))
    return [table for table in plan.tables if table in reached]
