"""A sample of each column's labels, by which the review knows one column under two names."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.arrays.hashing import hash_text
from reconciliation.constraints.layout import Layout
from reconciliation.plan import GRAINS
from reconciliation.tables.source import Batch, is_text, labelled

LabelSample = dict[int, str]  # the labels with the lowest hashes, so that two columns sample the same labels
SAMPLED_LABELS = 128


def sample_labels(batch: Batch, layout: Layout) -> dict[str, LabelSample]:
    samples = {}
    for key in layout.dimensions:
        if key not in GRAINS and (is_text(batch[key].type) or pa.types.is_temporal(batch[key].type)):
            labels = labelled(batch[key]).compact().labels
            hashes = hash_text(pc.ascii_lower(pc.ascii_trim_whitespace(labels)))
            lowest = np.argpartition(hashes, min(SAMPLED_LABELS, len(hashes) - 1))[:SAMPLED_LABELS]
            samples[key] = dict(zip(hashes[lowest].tolist(), labels.take(lowest).to_pylist()))
    return samples


def merge_samples(parts: Sequence[dict[str, LabelSample]]) -> dict[str, LabelSample]:
    merged = {key: {code: label for part in parts for code, label in part[key].items()} for key in parts[0]}
    return {key: dict(sorted(sample.items())[:SAMPLED_LABELS]) for key, sample in merged.items()}
