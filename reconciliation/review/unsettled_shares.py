"""Shares that no other table gives a level. They would be published as if they were quantities."""

from collections.abc import Iterator

import numpy as np

from reconciliation.compute.arrays import Flags
from reconciliation.remarks import ReviewWarning
from reconciliation.review.evidence import Evidence
from reconciliation.text import counted, sample_keys


def check_unsettled_shares(evidence: Evidence) -> Iterator[ReviewWarning]:
    plan = evidence.plan
    # A rule can give a level too, and only the planner knows whether it is meant to.
    tables = [table for table in plan.tables_of_shares if not any(table in rule.tables for rule in plan.rules)]
    has_level = _classes_with_a_level(evidence, tables) if tables else {}
    for table in tables:
        survey = evidence.surveys[table]
        classes = np.flatnonzero(~has_level[table] & (survey.totals != 0))
        if len(classes):
            records = survey.keys.records(classes[:3])
            samples = [{survey.layout.name_of(key): label for key, label in record.items()} for record in records]
            rows = counted(int(survey.counts[classes].sum()), "row")
            keys = f": {sample_keys(samples, len(classes))}" if survey.keys.columns else ""
            text = (
                f"{table} gives only shares, and no other table gives a level for {rows}{keys}. Those come out as "
                "they were delivered. Add their totals to another table, or leave them out with `exclude`."
            )
            yield ReviewWarning(kind="untied", tables=[table], text=text)


def _classes_with_a_level(evidence: Evidence, tables: list[str]) -> dict[str, Flags]:
    """Follow the ties outward from the other tables, since one table of shares can pass its level on to the next."""
    has_level = {table: np.full(survey.keys.size, table not in tables) for table, survey in evidence.surveys.items()}
    for _ in tables:
        for table in tables:
            for tie, side in evidence.sides_of(table):
                own, other = tie.sides[side], tie.sides[1 - side]
                keys = tie.tied & (tie.keys_reached(other, has_level[other.table]) | ~tie.present[1 - side])
                has_level[table][own.classes[keys[own.numbers]]] = True
    return has_level
