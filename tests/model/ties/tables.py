"""Builds ties from a few hand-written classes, with no files and no solve."""

import datetime as dt

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.layout import Layout
from reconciliation.data.measures import Measures
from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.building import build_ties
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.meanings import with_common_meanings
from reconciliation.model.constraints.ties.sets import TieSet
from reconciliation.plan import Plan


def table(columns, *classes):
    """Make a table, as in table("group month", ("Rugs", "2027-03", 50)). Each class ends in its total."""
    *labels, totals = zip(*classes)
    arrow = pa.table(dict(zip(columns.split(), labels, strict=True)))
    return Keys.from_arrow(arrow, arrow.column_names), np.array(totals, float)


def dates(first, count, step=1):
    start = dt.date.fromisoformat(first)
    return [str(start + dt.timedelta(step * number)) for number in range(count)]


def daily(first, days, units=1):
    return table("date", *((date, units) for date in dates(first, days)))


def weekly(first, weeks, units=7):
    return table("week", *((week, units) for week in dates(first, weeks, 7)))


def monthly(*totals, first=1):
    """Make a table of consecutive months of 2027."""
    return table("month", *((f"2027-{month:02}", total) for month, total in enumerate(totals, first)))


def scope_of(tables, sold=None, limits=DEFAULT_LIMITS, **settings):
    """Make the scope of some tables by name, before their meanings are settled. The settings are the plan's."""
    plan = Plan(tables={name: {"path": name} for name in tables}, **settings)
    coverages = {}
    for name, (keys, _) in tables.items():
        layout = Layout(name, {}, "units", list(keys.columns), Measures(name), class_columns=list(keys.columns))
        coverages[name] = Coverage(layout, keys, plan.time, {})
    return Scope(plan, None, coverages, {name: totals for name, (_, totals) in tables.items()}, sold, limits)


class Built:
    """The ties of some tables by name, as in `sku = group`, and the remarks on them."""

    def __init__(self, tables, **settings):
        scope = scope_of(tables, **settings)
        self.totals = scope.totals
        self.coverages, self.remarks = with_common_meanings(scope.plan, scope.coverages, scope.totals)
        self.ties = {}
        for built in build_ties(Scope(scope.plan, None, self.coverages, scope.totals, scope.sold, scope.limits)):
            if isinstance(built, Tie):
                self.ties[built.pairing.name] = built
            else:
                self.remarks.append(built)

    def keys(self, name, flag):
        """List the keys of a tie that have a flag, such as `tied`. A key is its labels, joined by spaces."""
        tie = self.ties[name]
        return [" ".join(key.values()) for key in tie.keys.records(np.flatnonzero(getattr(tie, flag)))]

    def sides(self, name):
        """Give what the two sides of a tie come to, for each tied key."""
        tie = self.ties[name]
        first, second = (tie.totals(side, self.totals)[tie.tied].round(9).tolist() for side in (0, 1))
        return dict(zip(self.keys(name, "tied"), zip(first, second)))

    def terms(self, name):
        """List a tie's entries of B, each as its constraint, table, class and coefficient."""
        entries = []
        for term in TieSet(self.ties[name]).terms():
            for constraint, number, coefficient in zip(term.numbers, term.classes, term.entries):
                entries.append((int(constraint), term.table, int(number), float(coefficient)))
        return entries

    def constant(self, name):
        return TieSet(self.ties[name]).constant().tolist()

    def untied(self, name):
        return TieSet(self.ties[name]).block(self.totals).untied
