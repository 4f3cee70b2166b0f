"""`to_date` in a rule: the sales so far complete a period that has begun, in the terms that forecast them.

Online may have 30% of March. So far 40 of 100 were sold online. If 200 are left to sell, 50 of them may be online.
"""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.keys import Coded, KeyIndex, Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import Factor
from reconciliation.errors import Refused
from reconciliation.model.constraints.counted_sales import (
    count_sales,
    factor_of_sales,
    named_labels,
    warning_on_days_gone,
)
from reconciliation.model.constraints.rules.terms import PlacedTerm, place_terms
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sold import CannotCount, WantedSales
from reconciliation.plan import GRAINS, Plan
from reconciliation.plan.quantities import tables_of_actuals
from reconciliation.remarks import Note, Remark


class TermSales(NamedTuple):
    """What one term counts in one period."""

    term: int  # its place in the rule
    keys: Keys  # of the rule, and not distinct
    totals: Floats
    remarks: list[Remark]

    def by_key(self, keys: Keys) -> Floats | None:
        """Add them up for some keys of the rule. Give None if they count toward none."""
        numbers = KeyIndex(keys).find(self.keys)
        is_counted = numbers >= 0
        return sums(numbers[is_counted], self.totals[is_counted], keys.size) if is_counted.any() else None


def sales_for_rules(plan: Plan, _: dt.date | None, coverages: Mapping[str, Coverage]) -> Iterator[WantedSales]:
    for rule in plan.rules:
        with suppress(Refused):  # building the sets says why
            for placed in place_terms(rule, plan, coverages):
                for days in placed.days_gone.values():
                    with suppress(CannotCount):
                        labels = named_labels(placed.term.where, plan, placed.coverage)
                        factor = factor_of_sales(placed.term.table, placed.factor, plan)
                        yield WantedSales((days[0], days[-1]), placed.coverage.whole_labels, labels, factor)


def add_sales(
    name: str, terms: Sequence[PlacedTerm], scope: Scope
) -> tuple[list[PlacedTerm], list[TermSales], list[Remark]]:
    """Let the terms cover the periods whose sales can be counted. Give those sales, and remarks on the others."""
    covering, sales, remarks = list(terms), [], list[Remark]()
    for place, placed in enumerate(terms):
        for period, days in placed.days_gone.items():
            try:
                sales.append(_sales_of(name, place, placed, period, scope))
            except CannotCount as reason:
                if period is None:
                    remarks.append(warning_on_days_gone(f"The {name}", placed.term.table, days, reason))
                elif scope.sold and placed.term.table in tables_of_actuals(scope.plan):
                    remarks.append(Note(f"In the {name}, the sales so far do not count toward {period}: {reason}."))
                continue
            if period is not None:
                covering[place] = replace(placed, covered=(covering[place].covered or frozenset()) | {period})
    return covering, sales, remarks


def _sales_of(name: str, place: int, placed: PlacedTerm, period: str | None, scope: Scope) -> TermSales:
    """The note gives the sales without the term's own number, such as 0.3."""
    term, columns = placed.term, placed.entries.keys.columns
    labels, number = [key for key in columns if key not in GRAINS], Factor.of(term.factor, scope.plan).number
    if scope.sold:
        scope.sold.require_columns(labels)
    if len(columns) > len(labels) + 1:
        raise CannotCount("its keys do not each have days of their own")
    factor = placed.factor._replace(number=placed.factor.number / number)
    counted = count_sales(
        f"In the {name}, {term.in_words()}", placed.coverage, term.where, factor, placed.days_gone[period], scope
    )
    of_period = Coded(np.zeros(counted.keys.size, np.int32), pa.array([period], pa.string()))
    keys = Keys({key: counted.keys.columns[key] if key in labels else of_period for key in columns}, counted.keys.size)
    return TermSales(place, keys, number * counted.totals, counted.remarks)
