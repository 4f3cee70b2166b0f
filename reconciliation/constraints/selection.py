"""The classes that a `where` picks out."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Floats, sums
from reconciliation.arrays.keys import positions
from reconciliation.constraints.coverage import Coverage
from reconciliation.periods.spellings import Period, parse_periods
from reconciliation.plan import GRAINS
from reconciliation.text import fold


def named_periods(coverage: Coverage, grain: str, labels: list[str]) -> list[Period]:
    return parse_periods(labels, grain, coverage.time, f"`where` on {coverage.table}")


def matching_labels(coverage: Coverage, column: str, labels: list[str]) -> dict[str, str | None]:
    """For each wanted label, the table's own: the same, or else the only one that differs by case or spacing."""
    own = coverage.labels[column].labels
    found = {label: label if at >= 0 else None for label, at in zip(labels, positions(pa.array(labels), own))}
    for label in (label for label, match in found.items() if match is None):
        similar = [candidate for candidate in own.to_pylist() if fold(candidate) == fold(label)]
        found[label] = similar[0] if len(similar) == 1 else None
    return found


def selected_shares(coverage: Coverage, where: Mapping[str, list[str]]) -> Floats:
    """How much of each class matches: all or nothing, but for a week that lies partly in a named month."""
    shares = np.ones(coverage.size)
    for column, labels in where.items():
        if column in GRAINS:
            periods = named_periods(coverage, column, labels)
            entries = coverage.entries([], [column], ((periods[0].first or 1) - 1) % 7)
            wanted = [period.key for period in periods]
        else:
            entries = coverage.entries([column])
            wanted = list(filter(None, matching_labels(coverage, column, labels).values()))
        codes, own = entries.keys.columns[column]
        chosen = (positions(own, pa.array(wanted, pa.string())) >= 0)[codes]
        shares *= sums(entries.classes, entries.shares * chosen, coverage.size)
    return shares
