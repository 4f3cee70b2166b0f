"""`successors`: labels that have been replaced. Whatever was forecast or sold under the old one counts for the new."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import Coded
from reconciliation.data.coverage import Coverage
from reconciliation.data.lookups.reading import Lookups
from reconciliation.errors import Refused
from reconciliation.plan import Plan
from reconciliation.sources.parts import Batch, PinnedTable, labelled
from reconciliation.storage.documents import digest
from reconciliation.text import listed, shown

_MOST_ROWS = 1_000_000


@dataclass(frozen=True)
class Successors:
    """By column, a table of `old` and `new`. If A became B and B became C, it has C for both A and B."""

    by_column: Mapping[str, pa.Table] = field(default_factory=dict)

    def renamed(self, key: str, column: Coded) -> Coded:
        """Put the newest labels in the place of a column's old ones."""
        if key not in self.by_column:
            return column
        column, pairs = column.compact(), self.by_column[key]
        new = pairs["new"].take(pc.index_in(column.labels, pairs["old"])).combine_chunks()
        return column.relabelled(pc.coalesce(new, column.labels))

    def in_batch(self, batch: Batch) -> Batch:
        keys = batch.keys() & self.by_column.keys()
        return batch | {key: self.renamed(key, labelled(batch[key])).to_arrow() for key in keys}

    def in_coverage(self, coverage: Coverage) -> Coverage:
        for key in coverage.labels.keys() & self.by_column.keys():
            coverage = coverage.relabelled(key, partial(self.renamed, key))
        return coverage

    def in_lookups(self, plan: Plan, lookups: Lookups) -> Lookups:
        """Let a catalog that has dropped an old key place it where the new one is."""
        catalogs = dict(lookups.catalogs)
        for number, catalog in catalogs.items():
            key, *other_keys = plan.lookup_keys(number)
            if key in self.by_column and not other_keys:
                old, new = (column.combine_chunks() for column in self.by_column[key].columns)
                catalogs[number] = catalog.with_aliases(old, new)
        return replace(lookups, catalogs=catalogs)

    def with_old_labels(self, key: str, labels: list[str]) -> list[str]:
        """Add to some labels those that they have replaced."""
        if key not in self.by_column:
            return labels
        pairs = self.by_column[key]
        return sorted({*labels, *pairs["old"].filter(pc.is_in(pairs["new"], pa.array(labels))).to_pylist()})

    def apart_from(self, coverages: Collection[Coverage]) -> "Successors":
        """Leave out the old labels that these tables' classes still have."""
        by_column = dict(self.by_column)
        for coverage in coverages:
            for key in coverage.labels.keys() & by_column.keys():
                is_in_use = pc.is_in(by_column[key]["old"], coverage.labels[key].used_labels())
                by_column[key] = by_column[key].filter(pc.invert(is_in_use))
        return Successors(by_column)

    def digest(self) -> str:
        return digest({key: pairs.to_pydict() for key, pairs in self.by_column.items()})


def read_successors(plan: Plan, files: Sequence[PinnedTable]) -> Successors:
    """Read the plan's files of successors. Refuse a label that has several, or that comes back to itself."""
    by_column: dict[str, dict[str, str]] = {}
    for file, settings in zip(files, plan.successors):
        next_label = by_column.setdefault(plan.column_key(settings.key), {})
        for old, new in _pairs(file):
            if next_label.setdefault(old, new) != new:
                raise Refused(
                    f"{file.name} gives {shown(old)} two successors, {shown(next_label[old])} and {shown(new)}. Its "
                    "past cannot be divided between them. Keep one row for it."
                )
    return Successors({key: _followed_to_the_end(key, next_label) for key, next_label in by_column.items()})


def _pairs(file: PinnedTable) -> list[tuple[str, str]]:
    if file.rows > _MOST_ROWS:
        raise Refused(f"{file.name} has {file.rows:,} rows; the limit is {_MOST_ROWS:,}. Keep the recent ones.")
    pairs: list[tuple[str, str]] = []
    for part in file.parts():
        for batch in part.batches(["old", "new"]):
            columns = [labelled(batch[key]).compact() for key in ("old", "new")]
            pairs += zip(*(labels.take(codes).to_pylist() for codes, labels in columns))
    incomplete = [shown(old or new) for old, new in pairs if bool(old) != bool(new)]
    if incomplete:
        raise Refused(
            f"{file.name} has rows in which `old` or `new` is empty: {listed(incomplete)}. Fill in or remove them."
        )
    return [(old, new) for old, new in pairs if old != new]


def _followed_to_the_end(key: str, next_label: Mapping[str, str]) -> pa.Table:
    newest: dict[str, str] = {}
    for label in next_label:
        chain: dict[str, None] = {}
        while label in next_label and label not in newest:
            if label in chain:
                raise Refused(
                    f"The successors of `{key}` go round in a circle: {listed(map(shown, chain))}. Remove the row that "
                    "leads away from the label in use."
                )
            chain[label] = None
            label = next_label[label]
        newest |= dict.fromkeys(chain, newest.get(label, label))
    old = sorted(newest)
    return pa.table({"old": pa.array(old, pa.string()), "new": pa.array(map(newest.get, old), pa.string())})
