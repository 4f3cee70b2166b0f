"""Puts the totals of one table in several releases side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import Keys
from reconciliation.errors import Refused
from reconciliation.release.reading import Opened
from reconciliation.release.totals import Totals, totals_by
from reconciliation.sources.periods.civil import iso
from reconciliation.text import aligned, amount, listed, shown


@dataclass(frozen=True)
class Comparison:
    keys: Keys  # in order
    totals: Mapping[str, Floats]  # by what each release was called; NaN for a key that it lacks
    notes: Sequence[str]

    def rows(self) -> list[dict[str, Any]]:
        columns = {name: labels.to_pylist() for name, labels in self.keys.to_arrow().items()}
        for called, totals in self.totals.items():
            columns[called] = [None if math.isnan(total) else total for total in totals.tolist()]
        return [dict(zip(columns, row)) for row in zip(*columns.values())]

    def lines(self) -> list[str]:
        table = [[*map(shown, self.keys.columns), *self.totals]]
        for row in self.rows():
            figures = ["-" if row[called] is None else amount(row[called]) for called in self.totals]
            table.append([*(shown(row[column]) for column in self.keys.columns), *figures])
        return aligned(table, len(self.keys.columns))


def compare_releases(releases: Mapping[str, Opened], table: str, by: Sequence[str]) -> Comparison:
    """`releases` go by what they were called."""
    if clashes := releases.keys() & set(by):
        raise Refused(f"{listed(map(shown, clashes))} names a column as well as a release. Give the release's id.")
    by_release: dict[str, Totals] = {}
    for called, opened in releases.items():
        try:
            by_release[called] = totals_by(opened, table, by)
        except Refused as refusal:
            raise Refused(f"{called}: {refusal}") from None
    numbers, keys = Keys.joined([totals.keys for totals in by_release.values()]).distinct()
    places, keys = keys.sorted()
    columns, start = {}, 0
    for called, totals in by_release.items():
        columns[called] = np.full(keys.size, np.nan)
        columns[called][places[numbers[start : start + totals.keys.size]]] = totals.values
        start += totals.keys.size
    return Comparison(keys, columns, list(_notes_on_days(by_release)))


def _notes_on_days(by_release: Mapping[str, Totals]) -> Iterator[str]:
    for called, totals in by_release.items():
        if totals.partial_periods:
            yield f"{called} covers only part of {listed(totals.partial_periods)}."
    spans = {called: totals.span for called, totals in by_release.items() if totals.span}
    if len(set(spans.values())) > 1:
        days = "; ".join(f"{called} from {iso(first)} to {iso(last)}" for called, (first, last) in spans.items())
        yield f"These totals are of different days: {days}. Add a period with --by to compare like with like."
