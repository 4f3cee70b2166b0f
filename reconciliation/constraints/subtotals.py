"""Rows that look like totals of other rows, which would count the same demand twice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from reconciliation.arrays import Floats, Ints, sums
from reconciliation.arrays.keys import Keys
from reconciliation.constraints.layout import Layout
from reconciliation.constraints.scan import row_keys
from reconciliation.errors import Refused
from reconciliation.tables.source import Batch, is_text
from reconciliation.text import amount, fold, sample_keys

_WORDS = (
    "(?:grand |sub-? ?)?total(?:s|e|en)?|sous-total|totaal|sum|summe|zwischensumme|gesamt(?:summe|ergebnis)?"
    "|ergebnis|all|overall|合计|合計"
)
_TOTAL_LIKE = rf"(?i)^[\s(<\[*_]*(?:{_WORDS})(?:$|[\s:)>\]*_])|[\s(_-](?:{_WORDS})[\s:)]*$"
_BEYOND_DOUBT = {"total", "totals", "subtotal", "sub-total", "sub total", "grand total"}
_ROUNDING = 0.005


@dataclass(frozen=True)
class _Suspects:
    owner: Ints
    totals: Floats
    samples: list[dict[str, Any]]


@dataclass(frozen=True)
class Subtotals:
    """By column, the demand in each class that stands under a label such as Total."""

    columns: dict[str, _Suspects]

    @staticmethod
    def of_batch(layout: Layout, batch: Batch, owner: Ints, base: Floats) -> "Subtotals":
        columns = {}
        for key in layout.dimensions:
            if is_text(batch[key].type):
                suspect = pc.match_substring_regex(batch[key].dictionary, _TOTAL_LIKE)
                if pc.any(suspect).as_py():
                    rows = np.flatnonzero(suspect.take(batch[key].indices).to_numpy(zero_copy_only=False))
                    columns[key] = _added(owner[rows], base[rows], row_keys(layout, batch, rows[:3]))
        return Subtotals({key: suspects for key, suspects in columns.items() if suspects.samples})

    def renumbered(self, classes: Ints) -> "Subtotals":
        columns = self.columns.items()
        return Subtotals({key: _Suspects(classes[one.owner], one.totals, one.samples) for key, one in columns})

    @staticmethod
    def merged(parts: list["Subtotals"]) -> "Subtotals":
        columns = {}
        for key in dict.fromkeys(key for part in parts for key in part.columns):
            found = [part.columns[key] for part in parts if key in part.columns]
            owner, totals = np.concatenate([one.owner for one in found]), np.concatenate([one.totals for one in found])
            columns[key] = _added(owner, totals, [sample for one in found for sample in one.samples][:3])
        return Subtotals(columns)

    def check(self, layout: Layout, keys: Keys, totals: Floats) -> list[str]:
        """Refuse rows that add up like totals or are plainly called so. Return a note for any that remain in doubt."""
        notes = []
        for key, suspects in self.columns.items():
            own = sums(suspects.owner, suspects.totals, keys.size)
            rest = totals - own
            if abs(rest).sum() <= 1e-9 * abs(own).sum():
                continue  # the whole table is one level, called Total
            siblings, groups = keys.select(column for column in keys.columns if column != key).distinct()
            own, rest = sums(siblings, own, groups.size), sums(siblings, rest, groups.size)
            judged = own != 0
            matching = np.isclose(own, rest, rtol=_ROUNDING, atol=0)[judged]
            adds_up = (len(matching) and matching.mean() > 0.5) or any(
                np.isclose(own.sum(), levels * rest.sum(), rtol=_ROUNDING, atol=0) for levels in (1, 2)
            )
            name = layout.names[key]
            label = suspects.samples[0][name]
            found = f"{layout.table} has rows that look like totals in `{name}`: {sample_keys(suspects.samples)}"
            remedy = (
                f"Remove them, or set `exclude: {{{name}: [{label}]}}` for the table. "
                "If they are real demand, set `subtotals: keep`."
            )
            if adds_up or any(fold(sample[name]) in _BEYOND_DOUBT for sample in suspects.samples):
                raise Refused(f"{found}. Their {amount(own.sum())} units would be counted twice. {remedy}")
            notes.append(f"{found}. They do not add up like totals, so they count as demand. {remedy}")
        return notes


def _added(owner: Ints, totals: Floats, samples: list[dict[str, Any]]) -> _Suspects:
    classes, position = np.unique(owner, return_inverse=True)
    return _Suspects(classes, sums(position, totals, len(classes)), samples)
