"""Has the survey sample each column's labels, by which the review knows periods, and one column under two names.

A sample has the labels with the lowest hashes, so two columns with the same labels get the same sample.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.hashing import hash_text
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.gathering import SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.limits import Limits
from reconciliation.plan import GRAINS
from reconciliation.sources.parts import Part, PinnedTable, is_text, labelled
from reconciliation.text import plain_number

LabelSample = dict[int, str]  # labels by their hashes
SAMPLED_LABELS = 128


class LabelSampler:
    """Samples the columns of text and of dates. Numbers are costly to spell, and seldom in question."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout = layout
        self._samples: dict[str, LabelSample] = {}
        self._last_labels: dict[str, pa.Array] = {}  # by column; neighbouring batches mostly have the same
        self._class_columns: set[str] = set()  # these are sampled from the classes, once for all batches

    def add_batch(self, batch: SurveyedBatch) -> None:
        for key in self._layout.dimensions:
            column = batch.columns[key]
            if key in GRAINS or not (is_text(column.type) or pa.types.is_temporal(column.type)):
                continue
            if key in self._layout.within_class:
                self._add_column(key, labelled(column))
            else:
                self._class_columns.add(key)

    def add_part(self, gathered: Mapping[str, LabelSample], classes: Ints) -> None:
        for key, sample in gathered.items():
            self._add(key, sample)

    def result(self, keys: Keys) -> Mapping[str, LabelSample]:
        for key in sorted(self._class_columns):
            self._add_column(key, keys.columns[key])
        return self._samples

    def reordered(self, gathered: Mapping[str, LabelSample], position: Ints) -> Mapping[str, LabelSample]:
        return gathered

    def _add_column(self, key: str, column: Coded) -> None:
        if key in self._last_labels and self._last_labels[key].equals(column.labels):
            return
        self._last_labels[key] = column.used_labels()
        self._add(key, _sample_of(self._last_labels[key]))

    def _add(self, key: str, sample: LabelSample) -> None:
        self._samples[key] = _merged(self._samples.get(key, {}), sample)


def sample_numbers(table: PinnedTable, key: str, workers: Workers) -> LabelSample:
    """Read a column again, and sample its labels as plain numbers: 12.0 as 12."""
    by_part = workers.map(f"Sampling {table.name}", _sample_part, key, table.parts())
    return reduce(_merged, by_part, LabelSample())


def _sample_part(key: str, part: Part) -> LabelSample:
    sample: LabelSample = {}
    for batch in part.batches([key]):
        labels = labelled(batch[key]).used_labels()
        if not pa.types.is_integer(batch[key].type) and pc.any(pc.match_substring_regex(labels, "[.+]")).as_py():
            labels = pa.array(map(plain_number, labels.to_pylist()), pa.string())
        sample = _merged(sample, _sample_of(labels))
    return sample


def _sample_of(labels: pa.Array) -> LabelSample:
    hashes = hash_text(pc.ascii_lower(pc.ascii_trim_whitespace(labels)))
    lowest = np.argpartition(hashes, min(SAMPLED_LABELS, len(hashes) - 1))[:SAMPLED_LABELS]
    return dict(zip(hashes[lowest].tolist(), labels.take(lowest).to_pylist()))


def _merged(first: LabelSample, second: LabelSample) -> LabelSample:
    return dict(sorted((first | second).items())[:SAMPLED_LABELS])
