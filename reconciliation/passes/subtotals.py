"""The demand under labels such as Total, gathered during the survey for the review to judge."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from reconciliation.arrays import Floats, Ints, sums
from reconciliation.constraints.layout import Layout
from reconciliation.passes.scanner import row_keys
from reconciliation.tables.source import Batch, is_text

_WORDS = (
    "(?:grand |sub-? ?)?total(?:s|e|en)?|sous-total|totaal|sum|summe|zwischensumme|gesamt(?:summe|ergebnis)?"
    "|ergebnis|all|overall|合计|合計"
)
_TOTAL_LIKE = rf"(?i)^[\s(<\[*_]*(?:{_WORDS})(?:$|[\s:)>\]*_])|[\s(_-](?:{_WORDS})[\s:)]*$"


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


def _added(owner: Ints, totals: Floats, samples: list[dict[str, Any]]) -> _Suspects:
    classes, position = np.unique(owner, return_inverse=True)
    return _Suspects(classes, sums(position, totals, len(classes)), samples)
