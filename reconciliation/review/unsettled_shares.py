"""Shares whose level no other table settles. They would be published as if they were quantities."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from reconciliation.compute.arrays import Flags
from reconciliation.errors import Refused
from reconciliation.model.constraints.overrides import select_rows
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.constraints.ties.pairs import coarseness
from reconciliation.model.constraints.ties.sets import all_pairings
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.review.evidence import Evidence
from reconciliation.text import counted, listed, sample_keys


def check_unsettled_shares(evidence: Evidence) -> Iterator[Remark]:
    plan = evidence.plan
    yield from _check_pairs_of_shares(evidence)
    # A rule can give a level too, and only the planner knows whether it is meant to.
    stated = {table for rule in plan.rules if not rule.is_range for table in rule.tables}
    tables = [table for table in plan.tables_of_shares if table not in stated]
    has_level = _classes_with_a_level(evidence, tables) if tables else {}
    for table in tables:
        survey = evidence.surveys[table]
        classes = np.flatnonzero(~has_level[table] & (survey.totals != 0))
        if len(classes):
            columns = [key for key in survey.keys.columns if key not in survey.layout.named_labels]
            _, distinct = survey.keys.take(classes).select(columns).distinct()
            records = distinct.records(range(min(distinct.size, 3)))
            samples = [{survey.layout.name_of(key): label for key, label in record.items()} for record in records]
            rows = counted(int(survey.counts[classes].sum()), "row")
            keys = f": {sample_keys(samples, distinct.size)}" if columns else ""
            text = (
                f"{table} gives only shares, and no other table gives a level for {rows}{keys}. Those come out as "
                "they were delivered. Add their totals to another table, or leave them out with `exclude`."
            )
            yield ReviewWarning(kind="untied", tables=[table], text=text)


def _classes_with_a_level(evidence: Evidence, tables: list[str]) -> dict[str, Flags]:
    """Follow the ties outward from the other tables, since one table of shares can pass its level on to the next."""
    has_level = {table: np.full(survey.keys.size, table not in tables) for table, survey in evidence.surveys.items()}
    for override in evidence.plan.overrides:
        if override.total is not None and override.table in tables:
            with suppress(Refused):  # building the sets has said why
                coverage = evidence.coverages[override.table]
                shares = select_rows(override, evidence.plan, evidence.scope.snapshot, coverage).shares
                has_level[override.table] |= shares is not None and shares > 0
    for _ in tables:
        for tie, side in product(evidence.ties, (0, 1)):
            keys = ~tie.present[1 - side]
            for other in (tie.sides[1 - side], *tie.fills[1 - side]):
                keys |= tie.keys_reached(other, has_level[other.table])
            for term in (tie.sides[side], *tie.fills[side]):
                has_level[term.table][term.classes[(keys & tie.tied)[term.numbers]]] = True
    return has_level


def _check_pairs_of_shares(evidence: Evidence) -> Iterator[Refusal]:
    """Where two tables of shares must agree on more than a third one settles, their arbitrary scales would decide."""
    shares = set(evidence.plan.tables_of_shares)
    pairings = all_pairings(evidence.scope) if len(shares) > 1 else []
    with_level = [pairing for pairing in pairings if not shares.issuperset(pairing.tables)]
    for pair in (pairing for pairing in pairings if shares.issuperset(pairing.tables)):
        if not any(_settles(pairing, pair) for pairing in with_level):
            first, second = pair.tables
            yield Refusal(
                f"{first} and {second} both give only shares, and no third table settles how those divide by "
                f"{listed([*pair.labels, *filter(None, [pair.grain])]) or 'the grand total'}. Multiply them into one "
                "table, or take `shares` from one of them."
            )


def _settles(pairing: Pairing, pair: Pairing) -> bool:
    is_as_fine = set(pair.labels) <= set(pairing.labels) and coarseness(pairing.grain) <= coarseness(pair.grain)
    return is_as_fine and not set(pairing.tables).isdisjoint(pair.tables)
