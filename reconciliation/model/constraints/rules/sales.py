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
    gaps_warning,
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
    note: Note
    with_gaps: Keys  # of the rule

    def by_key(self, keys: Keys) -> Floats | None:
        """Add up the sales by these keys of the rule. Give None if no sale has any of the keys."""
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
                of_term, warnings = _sales_of(name, place, placed, period, scope)
            except CannotCount as reason:
                if period is None:  # and then no term counts them, or the sides would be about different days
                    return list(terms), [], [warning_on_days_gone(f"The {name}", placed.term.table, days, reason)]
                if scope.sold and placed.term.table in tables_of_actuals(scope.plan):
                    remarks.append(Note(f"In the {name}, the sales so far do not count toward {period}: {reason}."))
                continue
            remarks += warnings
            if of_term is not None:
                sales.append(of_term)
            if of_term is not None and period is not None:
                so_far = covering[place]
                covered = (so_far.covered or frozenset()) | {period}
                covering[place] = replace(so_far, covered=covered, with_gaps=(*so_far.with_gaps, of_term.with_gaps))
    return covering, sales, remarks


def _sales_of(
    name: str, place: int, placed: PlacedTerm, period: str | None, scope: Scope
) -> tuple[TermSales | None, list[Remark]]:
    """As in a tie, a period whose actuals lack days gets no sales. One that `where` names does, as in an override."""
    term, columns, days = placed.term, placed.entries.keys.columns, placed.days_gone[period]
    labels, number = [key for key in columns if key not in GRAINS], Factor.of(term.factor, scope.plan).number
    factor = placed.factor._replace(number=placed.factor.number / number)  # the note is without such as 0.3
    if scope.sold:
        scope.sold.require_columns(labels)
        if period is not None:
            scope.sold.require_span(days)
    if len(columns) > len(labels) + 1:
        raise CannotCount("its keys do not each have days of their own")
    subject = f"In the {name}, {term.in_words()}"
    counted = count_sales(subject, placed.coverage, term.where, factor, days, scope)
    outcome = "The rows that are left make up for those." if period is None else f"That is left out for {period}."
    warnings: list[Remark] = [*counted.on_labels, *gaps_warning(subject, term.table, counted, outcome)]
    if period is not None and counted.missing_days:
        return None, warnings

    def of_rule(keys: Keys) -> Keys:
        of_period = Coded(np.zeros(keys.size, np.int32), pa.array([period], pa.string()))
        return Keys({key: keys.columns[key] if key in labels else of_period for key in columns}, keys.size)

    return TermSales(
        place, of_rule(counted.keys), number * counted.totals, counted.note, of_rule(counted.with_gaps)
    ), warnings
