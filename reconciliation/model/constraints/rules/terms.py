"""Places each term of a rule among the rule's keys: by its labels, its `where`, its periods and its `lag`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, broadcast_if_equal
from reconciliation.compute.arrays.keys import Coded, Keys, positions
from reconciliation.data.coverage import Coverage
from reconciliation.data.entries import Entries
from reconciliation.data.measures import Factor
from reconciliation.data.over_time import combined, is_summed, uncovered
from reconciliation.data.periods.divisions import Division
from reconciliation.data.selection import (
    days_before_horizon,
    matching_labels,
    named_periods,
    periods_by_label,
    periods_of,
    selected_shares,
)
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.pairings import pairing_of
from reconciliation.model.constraints.ties.pairs import Pair
from reconciliation.plan import GRAINS, Plan
from reconciliation.plan.rules import Rule, RuleTerm
from reconciliation.sources.periods.spellings import Period
from reconciliation.text import listed, shown


@dataclass(frozen=True, eq=False)
class PlacedTerm:
    term: RuleTerm
    coverage: Coverage
    factor: Factor
    entries: Entries  # of all its table's classes, with the periods of the keys that they count toward
    selected: Floats  # by entry, the share that its `where` leaves
    covered: frozenset[str] | None  # the keys' periods that its table covers in full, if the rule is by periods
    names_periods: bool  # its `where` does
    days_gone: Mapping[str | None, Sequence[int]]  # by a key's period that has begun, or by None if keys have no period
    with_gaps: Sequence[Keys] = ()  # the rule's keys for which its sales so far are incomplete


def place_terms(rule: Rule, plan: Plan, coverages: Mapping[str, Coverage]) -> list[PlacedTerm]:
    """Place the terms of all sides, in the order of `Rule.terms`. Raises Refused."""
    by = list(dict.fromkeys(map(plan.column_key, rule.by)))
    labels = [key for key in by if key not in GRAINS]
    wheres = [plan.by_column_key(term.where) for term in rule.terms]
    margins = [
        coverages[term.table].margin_for(where, has_periods=bool(where) or labels != by, needed=labels)
        for term, where in zip(rule.terms, wheres)
    ]
    divisions = _divisions(margins, by)
    entries = [coverage.entries(labels, divisions) for coverage in margins]
    periods = {key: period for of_term in entries for key, period in of_term.periods.items()}
    placed = []
    for term, where, coverage, of_term in zip(rule.terms, wheres, margins, entries):
        factor = coverage.layout.measures.own_factor.times(Factor.of(term.factor, plan))
        selected = broadcast_if_equal(_selected(coverage, where, of_term, divisions))
        if not is_summed(coverage):
            in_periods = _selected(coverage, periods_of(where), of_term, divisions)
            of_term = combined(coverage, replace(of_term, shares=of_term.shares * in_periods))
            selected = broadcast_if_equal((selected * of_term.shares > 0).astype(np.float64))
        lacking = set(uncovered(coverage, periods.values(), coverage.span(divisions[0]) if divisions else None))
        covered = frozenset(key for key, period in periods.items() if period not in lacking)
        unlagged = PlacedTerm(
            term,
            coverage,
            factor,
            of_term,
            selected,
            covered if divisions else None,
            not where.keys().isdisjoint(GRAINS),
            _days_gone(coverage, where, divisions, periods.values()),
        )
        placed.append(_lagged(unlagged, divisions[0].grain, list(periods.values())) if term.lag else unlagged)
    return placed


def _divisions(coverages: Sequence[Coverage], by: Sequence[str]) -> list[Division]:
    """Settle the periods as a tie would. The table that has the rule's own period decides what that means."""
    grain = next((grain for grain in GRAINS if grain in by), None)
    if grain is None:
        return []
    deciding = max(coverages, key=lambda coverage: (coverage.grain == grain, grain in coverage.times))
    others = [coverage for coverage in coverages if coverage.table != deciding.table] or [deciding]
    found = [pairing_of(Pair((deciding, other), by=tuple(by))).divisions for other in others]
    for other, divisions in zip(others, found):
        if divisions != found[0]:
            raise Refused(
                f"{others[0].table} and {other.table} mean different days by a {grain}. Give the calendar under "
                "`lookups` with `key: date`, or list the column that is not meant under `ignore`."
            )
    # A month that names its days has its year already.
    return found[0][:1] if all(coverage.is_dated for coverage in coverages) and not found[0][0].fiscal else found[0]


def _selected(
    coverage: Coverage, where: Mapping[str, list[str]], entries: Entries, divisions: Sequence[Division]
) -> Floats:
    unknown = [
        f"`{coverage.layout.name_of(column)}` {shown(label)}"
        for column, labels in where.items()
        if column not in GRAINS
        for label, match in matching_labels(coverage, column, labels).items()
        if match is None
    ]
    if unknown:
        raise Refused(f"{coverage.table} has no {listed(unknown)}. Correct its `where`.")
    shares = selected_shares(coverage, where)
    if not shares.any():
        raise Refused(f"No row of {coverage.table} has all the labels of its `where`. Correct them.")
    shares = shares[entries.classes]
    is_cut_twice = (shares > 0) & (shares < 1) & (entries.shares < 1)
    if not is_cut_twice.any():
        return shares
    # The days of a week that lie in March belong to March's key in full, and none of them to April's.
    grain = divisions[0].grain
    if any(key in GRAINS and key != grain for key in where):
        raise Refused(
            f"The weeks of {coverage.table} can be shared out by one period only. Name {grain}s under `where`."
        )
    wanted = pa.array([period.key for periods in named_periods(coverage, grain, where) for period in periods])
    codes, labels = entries.keys.columns[grain]
    return np.where(is_cut_twice, (positions(labels, wanted) >= 0)[codes], shares)


def _days_gone(
    coverage: Coverage, where: Mapping[str, list[str]], divisions: Sequence[Division], periods: Iterable[Period]
) -> dict[str | None, Sequence[int]]:
    """Find the days before its table's first that a term would add up, in the periods that it covers from then on."""
    span = coverage.span(divisions[0] if divisions else None)
    if span is None or not is_summed(coverage):
        return {}
    named = []
    for grain in periods_of(where):
        named += periods_by_label(coverage, grain, where, selected_shares(coverage, where))
    named_days = days_before_horizon(coverage, named)
    if not divisions:
        return {None: named_days} if named_days else {}
    # A period's first day is known from a fiscal calendar, or from its label if the table has no fiscal periods.
    known_from = divisions[0].fiscal.span[0] if divisions[0].fiscal else math.inf if coverage.fiscal else 0
    days_gone: dict[str | None, Sequence[int]] = {}
    for period in periods:
        if period.days and known_from <= period.days[0] < span[0] <= period.days[-1] <= span[1]:
            days = range(period.days[0], span[0])
            days_gone[period.key] = sorted(set(days).intersection(named_days)) if named else days
    return {key: days for key, days in days_gone.items() if days}


def _lagged(placed: PlacedTerm, grain: str, periods: Sequence[Period]) -> PlacedTerm:
    """With the lag 1, January's rows count toward February's keys. Those of the last period count toward none."""
    entries, lag = placed.entries, placed.term.lag
    if not all(period.days for period in periods) or len(set(entries.keys.columns).intersection(GRAINS)) > 1:
        raise Refused(
            f"Its `lag` needs to know which {grain} follows which, and the labels of {placed.coverage.table} name no "
            "days. Give them a year, or give the calendar under `lookups` with `key: date`."
        )
    target: dict[str, str] = {}
    for stretch in _unbroken_stretches(periods, placed.coverage):
        target |= {key: stretch[place + lag] for place, key in enumerate(stretch) if 0 <= place + lag < len(stretch)}
    codes, labels = entries.keys.columns[grain]
    sources, targets = (pa.array(list(keys), pa.string()) for keys in (target, target.values()))
    moved = positions(labels, sources)[codes]
    kept = np.flatnonzero(moved >= 0)
    keys = Keys({**entries.keys.columns, grain: Coded(moved, targets)}, len(moved)).take(kept)
    covered = frozenset(target[key] for key in placed.covered or () if key in target)
    lagged = Entries(entries.classes[kept], keys, entries.shares[kept], entries.periods)
    days_gone: dict[str | None, Sequence[int]] = {
        target[key]: days for key, days in placed.days_gone.items() if key in target
    }
    return replace(placed, entries=lagged, selected=placed.selected[kept], covered=covered, days_gone=days_gone)


def _unbroken_stretches(periods: Sequence[Period], coverage: Coverage) -> list[list[str]]:
    """Put the periods in order, and cut where one is missing. Monday follows Saturday where Sundays are closed."""
    ordered = sorted(periods, key=lambda period: period.days[0])
    stretches = [[ordered[0].key]]
    for earlier, later in pairwise(ordered):
        if coverage.open_days_between(earlier.days[-1], later.days[0]):
            stretches.append([])
        stretches[-1].append(later.key)
    return stretches
