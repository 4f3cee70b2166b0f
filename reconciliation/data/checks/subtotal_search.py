"""Has the survey sum the demand under labels such as Total, for `subtotals.py` to judge."""

import re
from dataclasses import dataclass, replace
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
_SAMPLES = 3


@dataclass(frozen=True, eq=False)
class Suspects:
    """The demand in some classes that stands under a label such as Total."""

    classes: Ints
    totals: Floats
    samples: list[dict[str, Any]]  # the keys of the first such rows

    def renumbered(self, numbers: Ints) -> "Suspects":
        """Give class i the number `numbers[i]`."""
        return replace(self, classes=numbers[self.classes])


class SubtotalFinder:
    """Has the survey gather the suspects of each column."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout = layout
        self._suspects: dict[str, Suspects] = {}
        self._total_like = LabelTest(_are_total_like)

    def add_batch(self, batch: SurveyedBatch) -> None:
        for key in self._layout.dimensions:
            if not is_text(batch.columns[key].type):
                continue
            is_suspect = self._total_like.rows(key, batch.columns[key])
            if is_suspect is None or not is_suspect.any():
                continue
            rows = np.flatnonzero(is_suspect)
            suspects = Suspects(
                classes=batch.classes[batch.local[rows]],
                totals=numbers(batch.columns[self._layout.value].take(rows)),
                samples=row_keys(self._layout, batch.columns, rows[:_SAMPLES]),
            )
            self._add(key, suspects)

    def add_part(self, gathered: dict[str, Suspects], classes: Ints) -> None:
        for key, suspects in gathered.items():
            self._add(key, suspects.renumbered(classes))

    def result(self, keys: Keys) -> dict[str, Suspects]:
        return self._suspects

    def reordered(self, gathered: dict[str, Suspects], position: Ints) -> dict[str, Suspects]:
        return {key: suspects.renumbered(position) for key, suspects in gathered.items()}

    def _add(self, key: str, suspects: Suspects) -> None:
        pieces = [self._suspects[key], suspects] if key in self._suspects else [suspects]
        self._suspects[key] = _summed_by_class(pieces)


def _summed_by_class(pieces: list[Suspects]) -> Suspects:
    classes, places = np.unique(np.concatenate([piece.classes for piece in pieces]), return_inverse=True)
    totals = sums(places, np.concatenate([piece.totals for piece in pieces]), len(classes))
    samples = []
    for piece in pieces:
        samples += piece.samples
    return Suspects(classes, totals, samples[:_SAMPLES])


def _are_total_like(labels: pa.StringArray) -> pa.Array:
    if _any_has_word(labels):
        return pc.match_substring_regex(labels, TOTAL_LIKE)
    return pa.repeat(False, len(labels))


def _any_has_word(labels: pa.StringArray) -> bool:
    """Search all labels as one text. That is quicker than a search in each, and mostly rules them all out."""
    offsets, data = text_buffers(labels)
    one_text = pa.StringArray.from_buffers(1, pa.py_buffer(offsets[[0, -1]]), pa.py_buffer(data))
    if offsets[-1] - offsets[0] < _SHORT_BYTES:
        return bool(_ANY_WORD.search(one_text[0].as_py()))
    return pc.match_substring_regex(one_text, _ANY_WORD.pattern)[0].as_py()
