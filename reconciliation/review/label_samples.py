"""What the survey learns from labels. Neighbouring batches mostly have the same ones, which are looked at once."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.hashing import hash_text
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.layout import Layout
from reconciliation.plan import GRAINS
from reconciliation.sources.parts import Batch, Part, PinnedTable, is_text, labelled
from reconciliation.text import plain_number

LabelSample = dict[int, str]  # the labels with the lowest hashes, so that two columns sample the same labels
SAMPLED_LABELS = 128


class LabelSampler:
    """A sample of each column's labels, by which the review knows one column under two names."""

    def __init__(self) -> None:
        self.samples: dict[str, LabelSample] = {}
        self._sampled: dict[str, pa.Array] = {}  # by column, the last labels
        self._of_classes: set[str] = set()

    def add_batch(self, layout: Layout, batch: Batch) -> None:
        for key in layout.dimensions:
            if key in GRAINS or not (is_text(batch[key].type) or pa.types.is_temporal(batch[key].type)):
                continue
            if key in layout.within_class:
                self._add_column(key, labelled(batch[key]))
            else:
                self._of_classes.add(key)

    def add_classes(self, classes: Keys) -> None:
        """The classes show their own columns' labels, once for all batches."""
        for key in sorted(self._of_classes):
            self._add_column(key, classes.columns[key])

    def _add_column(self, key: str, column: Coded) -> None:
        if key in self._sampled and self._sampled[key].equals(column.labels):
            return
        self._sampled[key] = column.used_labels()
        self.add({key: _lowest(self._sampled[key])})

    def add(self, samples: Mapping[str, LabelSample]) -> None:
        for key, sample in samples.items():
            self.samples[key] = dict(sorted((self.samples.get(key, {}) | sample).items())[:SAMPLED_LABELS])


def _lowest(labels: pa.Array) -> LabelSample:
    hashes = hash_text(pc.ascii_lower(pc.ascii_trim_whitespace(labels)))
    lowest = np.argpartition(hashes, min(SAMPLED_LABELS, len(hashes) - 1))[:SAMPLED_LABELS]
    return dict(zip(hashes[lowest].tolist(), labels.take(lowest).to_pylist()))


def sample_numbers(source: PinnedTable, key: str, workers: Workers) -> LabelSample:
    """The survey leaves out columns of numbers, which are costly to spell, and seldom in question."""
    sampler = LabelSampler()
    for sample in workers.map(f"Sampling {source.name}", _sample_part, key, source.parts()):
        sampler.add(sample)
    return sampler.samples.get(key, {})


def _sample_part(key: str, part: Part) -> dict[str, LabelSample]:
    sampler = LabelSampler()
    for batch in part.batches([key]):
        labels = labelled(batch[key]).used_labels()
        if not pa.types.is_integer(batch[key].type) and pc.any(pc.match_substring_regex(labels, "[.+]")).as_py():
            labels = pa.array(map(plain_number, labels.to_pylist()), pa.string())
        sampler.add({key: _lowest(labels)})
    return sampler.samples
