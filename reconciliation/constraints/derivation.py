"""From the plan and the tables' classes to the ties and overrides. Building B and validating both start here."""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from reconciliation import limits
from reconciliation.arrays import Floats
from reconciliation.constraints.blocks import ReviewWarning
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.horizons import linked_keys, one_horizon_each
from reconciliation.constraints.implied import implied, plainly_implied
from reconciliation.constraints.overrides import override_shares
from reconciliation.constraints.pairings import Pairing, asked_pairs, pairing_of, weeks_differ
from reconciliation.constraints.ragged import Ragged
from reconciliation.constraints.ties import Term, Tie, match
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import Override, Plan


@dataclass
class Derivation:
    pairings: list[Pairing] = field(default_factory=list)  # all that hold, the implied ones too
    ties: list[Tie] = field(default_factory=list)
    overrides: list[tuple[Override, Term]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[ReviewWarning] = field(default_factory=list)

    def blocks(self) -> Iterator[tuple[list[Term], Floats]]:
        """For each tie and then each override: its terms, and what each of its constraints must sum to."""
        for tie in self.ties:
            yield list(tie.terms()), np.zeros(tie.tied.sum())
        for override, term in self.overrides:
            yield [term], np.array([override.total])


def derive(
    plan: Plan,
    snapshot: dt.date | None,
    coverages: Mapping[str, Coverage],
    totals: Mapping[str, Floats],
    refusals: Refusals,
) -> Derivation:
    """`totals` has each table's base values by class."""
    found = Derivation()
    pairings = _pairings(plan, coverages, found.notes, refusals)
    found.pairings = one_horizon_each(pairings, totals, plan.agree is not None, found.warnings)
    with refusals.gathered():
        _add_ties(found, plan, coverages, refusals)
    for override in plan.overrides:
        with refusals.gathered():
            shares = override_shares(override, plan, snapshot, coverages[override.table], found.notes, found.warnings)
            if shares is not None:
                classes = np.flatnonzero(shares).astype(np.int32)
                term = Term(override.table, classes, np.zeros_like(classes), shares[classes])
                found.overrides.append((override, term))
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


def _add_ties(found: Derivation, plan: Plan, coverages: Mapping[str, Coverage], refusals: Refusals) -> None:
    is_listed, matched, size = plan.agree is not None, cache(match), 0
    ragged = Ragged(found.pairings, matched, is_listed)
    for pairing in found.pairings:
        if not is_listed and plainly_implied(pairing, found.ties):
            continue
        with refusals.gathered():
            tie = matched(pairing)
            if not is_listed and pairing.is_by_shares:
                tie.linked = linked_keys(tie, coverages.values())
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
