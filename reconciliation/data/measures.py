"""Factors and measures. A measure is a table's values as they are, or times some columns, as revenue is units × price.

B has a column for each class in each measure that a constraint needs. A factor that is one number needs no measure: it
goes into B's entries. So a table of 3 classes that is tied both in units and in revenue has 6 columns.

Everything else treats all tables alike. By class, a figure has one column for each measure. By row, the factors have
one line for each measure after the table's own, and so none at all for most tables.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.moments import prices_by_row
from reconciliation.plan import Plan
from reconciliation.plan.quantities import quantities, tables_of_actuals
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
        """Divide by another factor, or give None if its columns do not cancel."""
        columns = list(self.columns)
        for column in other.columns:
            if column not in columns:
                return None
            columns.remove(column)
        return Factor(self.number / other.number, tuple(columns))

    def measure(self, table: str) -> str:
        """Name the measure, as in `sku × price`. A table's own measure goes by the table's name."""
        return " × ".join([table, *self.columns])

    def in_words(self) -> str:
        numbers = [amount(self.number)] if self.number != 1 else []
        return " ".join(f"× {multiplier}" for multiplier in [*numbers, *self.columns])

    def applied(self, table: str, by_measure: Mapping[str, Floats]) -> Floats:
        """Give a table's totals by class, with this factor."""
        totals = by_measure[self.measure(table)]
        return totals if self.number == 1 else self.number * totals


@dataclass(frozen=True)
class Measures:
    """The measures in which one table is summed."""

    table: str
    own_factor: Factor = Factor()  # the table's `factor`, which applies in every tie
    products: tuple[tuple[str, ...], ...] = ()  # for each further measure, the columns that multiply the value
    may_be_zero: tuple[str, ...] = ()  # some of those columns

    @property
    def names(self) -> list[str]:
        return [Factor(1.0, product).measure(self.table) for product in [(), *self.products]]

    @property
    def with_own_factor(self) -> str:
        """The name of the measure that has the table's own `factor` column, or else the table's name."""
        return self.own_factor.measure(self.table)

    @property
    def columns(self) -> list[str]:
        """The columns that are a factor in any measure."""
        return sorted({column for product in self.products for column in product})

    def counted(self, by_measure: Mapping[str, Floats]) -> Floats:
        """Give the table's totals by class, as they count in a tie that has no factor of its own."""
        return self.own_factor.applied(self.table, by_measure)

    def own_factor_by_row(self, factors: Floats) -> Floats:
        """Pick the table's own `factor` for each row, from the rows' factors in all measures."""
        if not self.own_factor.columns:
            return np.broadcast_to(self.own_factor.number, factors.shape[1])
        return self.own_factor.number * factors[self.products.index(self.own_factor.columns)]


def price_table(prices: Floats, local: Ints, classes: Ints, factors: Floats) -> tuple[Ints, Floats]:
    """Give each row's place in a list of prices, and that list, as the kernels take them.

    `prices` go by class and measure. Rows without factors share their class's price, which keeps the list short.
    """
    if not len(factors):
        return local, prices[classes, 0]
    return row_numbers(len(local)), prices_by_row(prices[classes], local, factors)


def price_of_each_row(prices: Floats, owner: Ints, factors: Floats) -> Floats:
    """Give the price that each row feels: that of its class in each measure, times its factor in that measure."""
    return prices_by_row(prices, owner, factors) if len(factors) else prices[owner, 0]


@lru_cache(4)
def row_numbers(rows: int) -> Ints:
    return np.arange(rows, dtype=np.int32)


def tie_factors(plan: Plan, table: str) -> list[Factor]:
    """List the factors that a table has in the ties under `agree`."""
    return [Factor.of(tie.factor[table], plan) for tie in plan.agree or [] if table in tie.factor]


def factors_of_rules_alone(plan: Plan) -> frozenset[str]:
    """Name the columns that may be zero, as the litres of a download are. In a tie, that is likely a price unknown."""
    of_rules = [Factor.of(term.factor, plan) for rule in plan.rules for term in rule.terms]
    others = [Factor.of(file.factor, plan) for file in (*plan.tables.values(), plan.actuals) if file]
    others += [factor for table in plan.tables for factor in tie_factors(plan, table)]
    return frozenset(key for factor in of_rules for key in factor.columns).difference(
        key for factor in others for key in factor.columns
    )


def common_unit(plan: Plan) -> str | None:
    """Name what all constraints count, or give None if factors make them count different things."""
    has_tie_factors = any(tie.factor for tie in plan.agree or [])
    has_table_factors = any(table.factor != 1 for table in plan.tables.values())
    has_rule_factors = any(term.factor not in (1, -1) for rule in plan.rules for term in rule.terms)
    return None if has_tie_factors or has_table_factors or has_rule_factors else plan.value


def tables_like_actuals(plan: Plan) -> list[str]:
    """List the tables that count what the actuals do, after their own `factor`."""
    of_actuals = tables_of_actuals(plan)
    return [table for table in tables_in_units(plan) if table in of_actuals]


def why_unlike_actuals(plan: Plan, table: str) -> str:
    """Give half a sentence on a table that is not among `tables_like_actuals`."""
    of_actuals = tables_of_actuals(plan)
    if table in of_actuals:
        return "it is in another measure than the actuals"
    return f"the actuals measure {of_actuals[0]}, which it is not tied to"


def tables_in_units(plan: Plan) -> list[str]:
    """List the tables that count plain units, after their own `factor`.

    A factor in a tie leads to another measure, such as revenue. So these are, of each quantity, the table that looks
    most like the actuals, and all that ties without a factor join to it.
    """
    ties = plan.agree or []
    plain_ties = [set(tie.tables) for tie in ties if all(factor == 1 for factor in tie.factor.values())]
    if len(plain_ties) == len(ties):
        return list(plan.tables)
    reached = {min(tables, key=lambda table: _unlikeness_to_actuals(plan, table)) for tables in quantities(plan)}
    for _ in plain_ties:
        for tables in plain_ties:
            if tables & reached:
                reached |= tables
    return [table for table in plan.tables if table in reached]


def _unlikeness_to_actuals(plan: Plan, table: str) -> tuple[bool, ...]:
    """Rank a table by the name of its value column, and then by its factors. A price multiplies units, not revenue."""
    sold = plan.column_key(plan.value_of(plan.actuals) if plan.actuals else plan.value)
    value = plan.column_key(plan.value_of(plan.tables[table]))
    factors = tie_factors(plan, table)
    is_converted = any(factor.number != 1 for factor in factors)
    return value != sold, value != plan.column_key(plan.value), is_converted, not factors
