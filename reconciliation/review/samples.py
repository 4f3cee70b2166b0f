"""Some labels of each column that a table does not share with another."""

from collections.abc import Mapping

from reconciliation.compute.workers import Workers
from reconciliation.data.layout import Layout
from reconciliation.data.survey import Survey
from reconciliation.plan import GRAINS
from reconciliation.review.clues import ClueFinder
from reconciliation.review.label_samples import LabelSample, sample_numbers
from reconciliation.sources.parts import PinnedTable, is_number
from reconciliation.text import plain_number


class Samples:
    def __init__(self, sources: Mapping[str, PinnedTable], surveys: Mapping[str, Survey], workers: Workers) -> None:
        self._sources, self._surveys, self._workers = sources, surveys, workers
        self._numbers: dict[tuple[str, str], LabelSample] = {}

    def own_columns(self, layout: Layout, other: Layout) -> list[str]:
        return [key for key in layout.dimensions if key not in GRAINS and key not in other.labels]

    def labels(self, layout: Layout, key: str) -> LabelSample:
        """None of a column whose type is a number."""
        return self._surveys[layout.table].gathered_by(ClueFinder).labels.get(key, {})

    def holds_numbers(self, layout: Layout, key: str) -> bool:
        kind, labels = self._sources[layout.table].types[key], self.labels(layout, key).values()
        return is_number(kind) or (bool(labels) and all(plain_number(label).isdigit() for label in labels))

    def numbers(self, layout: Layout, key: str) -> LabelSample:
        """As plain numbers. This may read the column again."""
        if (known := self.labels(layout, key)) and all(label.isdigit() for label in known.values()):
            return known
        if (layout.table, key) not in self._numbers:
            self._numbers[layout.table, key] = sample_numbers(self._sources[layout.table], key, self._workers)
        return self._numbers[layout.table, key]
