"""From the plan and the tables' classes to the ties and overrides. Building B and validating both start here."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from reconciliation import limits
from reconciliation.compute.arrays import Floats
from reconciliation.data.coverage import Coverage
from reconciliation.errors import Refusals, Refused
from reconciliation.model.constraints.blocks import ReviewWarning
from reconciliation.model.constraints.overrides import Aim, override_shares
from reconciliation.model.constraints.ties.horizons import linked_keys, one_horizon_each
from reconciliation.model.constraints.ties.implied import implied, plainly_implied
from reconciliation.model.constraints.ties.matching import Term, Tie, match
from reconciliation.model.constraints.ties.pairings import Pairing, asked_pairs, pairing_of, weeks_differ
from reconciliation.model.constraints.ties.ragged import Ragged
from reconciliation.model.constraints.ties.to_date import Sold, add_sales, describe_sales
from reconciliation.plan import Plan


@dataclass
class Derivation:
    pairings: list[Pairing] = field(default_factory=list)  # all that hold, the implied ones too
    ties: list[Tie] = field(default_factory=list)
    overrides: list[Aim] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[ReviewWarning] = field(default_factory=list)

    def blocks(self) -> Iterator[tuple[list[Term], Floats]]:
        """For each tie and then each override: its terms, and what each of its constraints must sum to."""
        for tie in self.ties:
            yield list(tie.terms()), tie.targets()
        for aim in self.overrides:
            yield [aim.term], np.array([aim.target])


def derive(
    plan: Plan,
    snapshot: dt.date | None,
    coverages: Mapping[str, Coverage],
    totals: Mapping[str, Floats],
    sold: Sold | None,
    refusals: Refusals,
) -> Derivation:
    """`totals` has the base values of each measure, by class."""
    found = Derivation()
    pairings = _pairings(plan, coverages, found.notes, refusals)
    counted = {table: coverage.layout.counted(totals) for table, coverage in coverages.items()}
    found.pairings = one_horizon_each(pairings, counted, plan.agree is not None, found.warnings)

    @cache
    def matched(pairing: Pairing) -> Tie:
        tie = match(pairing)
        if sold:
            add_sales(tie, sold, plan)
        return tie

    with refusals.gathered():
        _add_ties(found, plan, coverages, matched, sold, refusals)
    for tie in found.ties:
        describe_sales(tie, totals)
    found.notes += [note for tie in found.ties for note in tie.notes]
    found.warnings += [warning for tie in found.ties for warning in tie.warnings]
    for override in plan.overrides:
        with refusals.gathered():
            shares = override_shares(override, plan, snapshot, coverages[override.table], found.notes, found.warnings)
            if shares is not None:
                found.overrides.append(Aim.of(override, shares, totals))
    return found


def _pairings(plan: Plan, coverages: Mapping[str, Coverage], notes: list[str], refusals: Refusals) -> list[Pairing]:
    pairings, daily = [], [one for one in coverages.values() if one.grain == "date" and plan.agree is None]
    for pair in asked_pairs(plan, coverages):
        with refusals.gathered():
            is_linked = any(one not in pair.coverages and set(pair.labels) <= set(one.layout.labels) for one in daily)
            if is_linked and (difference := weeks_differ(pair)):
                notes.append(
                    f"{difference} If one names its weeks by their last day, set `week_named_by: last` for it."
                )
                continue
            pairings.append(pairing_of(pair))
    return pairings


def _add_ties(
    found: Derivation,
    plan: Plan,
    coverages: Mapping[str, Coverage],
    matched: Callable[[Pairing], Tie],
    sold: Sold | None,
    refusals: Refusals,
) -> None:
    is_listed, size = plan.agree is not None, 0
    ragged = Ragged(found.pairings, matched, is_listed)
    for pairing in found.pairings:
        if not is_listed and plainly_implied(pairing, found.ties):
            continue
        with refusals.gathered():
            tie = matched(pairing)
            if not is_listed and pairing.is_by_shares:
                tie.linked = linked_keys(tie, coverages.values(), sold)
                if tie.linked.any() and not (tie.tied | tie.one_sided).any():
                    continue
            ragged.complete(tie)
            if is_listed or not implied(tie, found.ties):
                found.ties.append(tie)
                size += tie.tied.sum()
        if size > limits.CONSTRAINTS:
            found.ties.clear()
            raise Refused(
                f"Tying {' and '.join(pairing.tables)} takes the plan past the limit of {limits.CONSTRAINTS:,} "
                "constraints. Tie them on fewer columns with `agree` and `by`."
            )
