"""The demand under labels such as Total, gathered during the survey for the review to judge."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays.buffers import text_buffers
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.checks.label_test import LabelTest
from reconciliation.data.gathering import SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import row_keys
from reconciliation.limits import Limits
from reconciliation.sources.parts import is_text
from reconciliation.sources.totals import TOTAL_LIKE, WORDS

_ANY_WORD = re.compile(f"(?i){WORDS}")
_SHORT_BYTES = 512  # Python searches these before Arrow has compiled the pattern


def _is_total_like(labels: pa.StringArray) -> pa.Array:
    """One search through all the labels' bytes is quicker than one in each, and mostly rules them all out."""
    offsets, data = text_buffers(labels)
    whole = pa.StringArray.from_buffers(1, pa.py_buffer(offsets[[0, -1]]), pa.py_buffer(data))
    if offsets[-1] - offsets[0] < _SHORT_BYTES:
        has_word = bool(_ANY_WORD.search(whole[0].as_py()))
    else:
        has_word = pc.match_substring_regex(whole, _ANY_WORD.pattern)[0].as_py()
    if has_word:
        return pc.match_substring_regex(labels, TOTAL_LIKE)
    return pa.repeat(False, len(labels))


@dataclass(frozen=True)
class Suspects:
    """The demand in some classes that stands under a label such as Total."""

    owner: Ints
    totals: Floats
    samples: list[dict[str, Any]]

    def renumbered(self, classes: Ints) -> "Suspects":
        return Suspects(classes[self.owner], self.totals, self.samples)


class SubtotalFinder:
    """Has the survey gather the suspects of each column."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout = layout
        self._suspects: dict[str, Suspects] = {}
        self._total_like = LabelTest(_is_total_like)

    def add_batch(self, batch: SurveyedBatch) -> None:
        layout, columns = self._layout, batch.columns
        for key in layout.dimensions:
            is_suspect = self._total_like.rows(key, columns[key]) if is_text(columns[key].type) else None
            if is_suspect is not None and is_suspect.any():
                rows = np.flatnonzero(is_suspect)
                base = numbers(columns[layout.value].take(rows))
                self._add(key, Suspects(batch.classes[batch.local[rows]], base, row_keys(layout, columns, rows[:3])))

    def add_part(self, gathered: dict[str, Suspects], classes: Ints) -> None:
        for key, suspects in gathered.items():
            self._add(key, suspects.renumbered(classes))

    def result(self, keys: Keys) -> dict[str, Suspects]:
        return self._suspects

    def reordered(self, gathered: dict[str, Suspects], position: Ints) -> dict[str, Suspects]:
        return {key: suspects.renumbered(position) for key, suspects in gathered.items()}

    def _add(self, key: str, more: Suspects) -> None:
        pieces = [self._suspects[key], more] if key in self._suspects else [more]
        classes, position = np.unique(np.concatenate([piece.owner for piece in pieces]), return_inverse=True)
        totals = sums(position, np.concatenate([piece.totals for piece in pieces]), len(classes))
        self._suspects[key] = Suspects(classes, totals, [sample for piece in pieces for sample in piece.samples][:3])
