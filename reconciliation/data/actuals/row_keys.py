"""The hash by which a forecast's row meets its actual: of its own labels, and its period."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes, Ints
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded
from reconciliation.data.coverage import Coverage
from reconciliation.data.scanner import series_hashes
from reconciliation.data.successors import Successors
from reconciliation.sources.parts import Batch, labelled


@dataclass(frozen=True)
class RowHasher:
    labels: list[str]
    by_class: Mapping[str, Coded]  # those of the labels that the classes have, and the period
    successors: Successors = field(default_factory=Successors)
    shares: Floats | None = None  # by class: how much it counts toward its period, if the actuals do not add up
    counts_rows: bool = False  # each row then stands for 1

    @staticmethod
    def of_forecasts(coverage: Coverage, labels: list[str], successors: Successors) -> "RowHasher":
        coverage = successors.in_coverage(coverage)
        entries = coverage.entries([key for key in labels if key in coverage.whole_labels], [coverage.division()])
        return RowHasher(labels, dict(entries.keys.columns), successors)

    @property
    def by_row(self) -> list[str]:
        """The labels that must be read from the rows."""
        return [key for key in self.labels if key not in self.by_class]

    def counted(self, units: Floats, owner: Ints) -> Floats:
        """Give what some rows count toward their keys."""
        units = np.ones(len(owner)) if self.counts_rows else units
        return units if self.shares is None else units * self.shares[owner]

    def hashes(self, batch: Batch, owner: Ints) -> Hashes:
        """Hash each row. `owner` has its class."""
        columns = {key: column.take(owner) for key, column in self.by_class.items()}
        columns |= {key: self.successors.renamed(key, labelled(batch[key]).compact()) for key in self.by_row}
        return hash_rows((columns[key] for key in sorted(columns)), len(owner))


def sampled_series(columns: list[str], batch: Batch, share: float) -> tuple[Ints, Hashes]:
    """Pick the rows of about this share of the series, with their hashes. Every table and snapshot picks the same."""
    series = series_hashes(columns, batch)
    chosen = np.flatnonzero(series / 2.0**64 <= share)
    return chosen, series[chosen]
