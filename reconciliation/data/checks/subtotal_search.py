"""The demand under labels such as Total, gathered during the survey for the review to judge."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays.buffers import text_buffers
from reconciliation.data.layout import Layout
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import row_keys
from reconciliation.review.label_samples import LabelTest
from reconciliation.sources.parts import Batch, is_text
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
    def __init__(self) -> None:
        self.suspects: dict[str, Suspects] = {}  # by column
        self._total_like = LabelTest(_is_total_like)

    def add_batch(self, layout: Layout, batch: Batch, local: Ints, classes: Ints) -> None:
        for key in layout.dimensions:
            found = self._total_like.rows(key, batch[key]) if is_text(batch[key].type) else None
            if found is not None and len(rows := np.flatnonzero(found)):
                base = numbers(batch[layout.value].take(rows))
                self.add(key, Suspects(classes[local[rows]], base, row_keys(layout, batch, rows[:3])))

    def add(self, key: str, more: Suspects) -> None:
        both = [self.suspects[key], more] if key in self.suspects else [more]
        classes, position = np.unique(np.concatenate([one.owner for one in both]), return_inverse=True)
        totals = sums(position, np.concatenate([one.totals for one in both]), len(classes))
        self.suspects[key] = Suspects(classes, totals, [sample for one in both for sample in one.samples][:3])
