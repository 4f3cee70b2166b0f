"""The samples of labels that `column_names.py` compares between tables."""

from collections.abc import Mapping

from reconciliation.compute.workers import Workers
from reconciliation.data.layout import Layout
from reconciliation.data.survey import Survey
from reconciliation.plan import GRAINS
from reconciliation.review.label_samples import LabelSample, LabelSampler, sample_numbers
from reconciliation.sources.parts import PinnedTable, is_number
from reconciliation.text import plain_number


class Samples:
    """Gives a sample of any column: from the survey if it took one, and otherwise by reading the column once."""

    def __init__(self, tables: Mapping[str, PinnedTable], surveys: Mapping[str, Survey], workers: Workers) -> None:
        self._tables = tables
        self._surveys = surveys
        self._workers = workers
        self._numbers: dict[tuple[str, str], LabelSample] = {}

    def labels(self, layout: Layout, key: str) -> LabelSample:
        """Give the survey's sample, which is empty for a column whose type is a number."""
        return self._surveys[layout.table].gathered_by(LabelSampler).get(key, {})

    def holds_numbers(self, layout: Layout, key: str) -> bool:
        """Say whether a column has a numeric type, or is text that spells whole numbers only."""
        if is_number(self._tables[layout.table].types[key]):
            return True
        labels = self.labels(layout, key).values()
        return bool(labels) and all(plain_number(label).isdigit() for label in labels)

    def numbers(self, layout: Layout, key: str) -> LabelSample:
        """Give a sample of plain numbers. This may read the column again."""
        surveyed = self.labels(layout, key)
        if surveyed and all(label.isdigit() for label in surveyed.values()):
            return surveyed
        if (layout.table, key) not in self._numbers:
            self._numbers[layout.table, key] = sample_numbers(self._tables[layout.table], key, self._workers)
        return self._numbers[layout.table, key]


def unshared_columns(layout: Layout, other: Layout) -> list[str]:
    """List a table's own label columns that the other table neither has nor looks up."""
    return [key for key in layout.dimensions if key not in GRAINS and key not in other.labels]
