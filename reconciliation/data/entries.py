"""How a table's classes count toward keys, once its periods are summed by coarser ones.

Take two classes, Rugs in the weeks of 2027-03-22 and of 2027-03-29. By group and month they have three entries:

    class   key             share
    0       Rugs, 2027-03   1
    1       Rugs, 2027-03   3/7
    1       Rugs, 2027-04   4/7
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import Coded, Keys, encode
from reconciliation.data.periods.spans import Span, reaches_out
from reconciliation.sources.periods.spellings import Period


@dataclass(frozen=True, eq=False)
class Entries:
    """Which keys the classes count toward, and by what share. Only a week shared by periods has two entries."""

    classes: Ints
    keys: Keys
    shares: Floats
    periods: Mapping[str, Period]  # of the finest grain among the keys

    def values(self, by_class: Floats) -> Floats:
        """Give each entry its share of its class's figure."""
        if len(by_class) == len(self.classes):
            return by_class * self.shares
        return by_class[self.classes] * self.shares

    def within(self, grain: str, span: Span | None) -> Flags:
        """Flag the entries whose period lies wholly in a span of days."""
        codes, labels = self.keys.columns[grain]
        is_within = [not reaches_out(self.periods[label], span) for label in labels.to_pylist()]
        return np.array(is_within, bool)[codes]


class RowParts(NamedTuple):
    """Some rows, cut into one part for each coarser period that they fall in."""

    rows: Ints  # that each part comes from
    keys: Coded  # of each part's coarser period
    shares: Floats


@dataclass(frozen=True, eq=False)
class PeriodParts:
    """A table's own periods, cut into one part for each coarser period that they fall in.

    For the two weeks above, `counts` is [1, 2], `keys` are March, March and April, and `shares` is [1, 3/7, 4/7].
    """

    counts: Ints  # of the parts of each of the table's periods
    keys: Coded  # of each part's coarser period
    shares: Floats
    periods: Mapping[str, Period]  # the coarser ones

    @staticmethod
    def of(shares_by_period: Sequence[Mapping[Period, float]]) -> "PeriodParts":
        coarser: list[Period] = []
        shares: list[float] = []
        for period_shares in shares_by_period:
            coarser += period_shares.keys()
            shares += period_shares.values()
        return PeriodParts(
            counts=np.array([len(period_shares) for period_shares in shares_by_period]),
            keys=encode(pa.array([period.key for period in coarser], pa.string())),
            shares=np.array(shares),
            periods={period.key: period for period in coarser},
        )

    @property
    def cuts_any(self) -> bool:
        """Whether some period has more than one part."""
        return len(self.shares) > len(self.counts)

    def of_rows(self, codes: Ints) -> RowParts:
        """Cut rows into their parts. `codes` says which of the table's periods each row has."""
        rows = np.arange(len(codes))
        parts = codes
        if self.cuts_any:
            rows = np.repeat(rows, self.counts[codes])
            first_part = np.cumsum(self.counts) - self.counts
            place_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
            parts = first_part[codes[rows]] + place_in_row
        return RowParts(rows, self.keys.take(parts), self.shares[parts])
