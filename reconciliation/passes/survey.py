"""The first pass over a table. It checks the rows, finds the classes and sums them into coarse bins, all at once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reconciliation import limits
from reconciliation.arrays import Floats, sums
from reconciliation.arrays.bins import Bins
from reconciliation.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.errors import Refused
from reconciliation.passes.faults import Faults
from reconciliation.passes.labels import LabelSample, merge_samples, sample_labels
from reconciliation.passes.scanner import Scanner, rows_of
from reconciliation.passes.subtotals import Subtotals
from reconciliation.passes.uniqueness import Uniqueness
from reconciliation.tables.source import Batch, Part, Source, length
from reconciliation.text import listed

_MERGE_AFTER_BINS = 2**19


@dataclass(frozen=True)
class Survey:
    keys: Keys
    bins: Bins
    uniqueness: Uniqueness | None
    labels: dict[str, LabelSample]
    subtotals: Subtotals

    @cached_property
    def counts(self) -> Floats:
        return sums(self.bins.owner, self.bins.count, self.keys.size)

    @cached_property
    def totals(self) -> Floats:
        return sums(self.bins.owner, self.bins.rows.base, self.keys.size)


def survey(source: Source, scanner: Scanner, workers: Workers) -> tuple[Survey | None, Faults]:
    """The survey of the usable rows, if there are any, with classes in the order of their labels."""
    faults = Faults()

    def parts() -> Iterator[Survey | None]:
        for part, its_faults in workers.map(f"Checking {source.name}", _survey_part, scanner, source.parts()):
            faults.add(its_faults)
            yield part

    whole = _gathered(parts(), scanner)
    if whole is None:
        return None, faults
    order = whole.keys.order()
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    subtotals = whole.subtotals.renumbered(position)
    return replace(
        whole, keys=whole.keys.take(order), bins=whole.bins.renumbered(position), subtotals=subtotals
    ), faults


def _survey_part(scanner: Scanner, part: Part) -> tuple[Survey | None, Faults]:
    faults, layout = Faults(), scanner.layout
    batches = part.batches([*layout.dimensions, *layout.number_columns])
    return _gathered((_survey_batch(scanner, batch, faults) for batch in batches), scanner), faults


def _survey_batch(scanner: Scanner, batch: Batch, all_faults: Faults) -> Survey | None:
    layout, faults = scanner.layout, Faults()
    batch = faults.check_numbers(layout, batch)
    columns, absent = scanner.columns(batch)
    if (unusable := faults.check_labels(layout, batch, columns, absent)) is not None:
        all_faults.add(faults)
        usable = {key: column.filter(~unusable) for key, column in batch.items()}
        return _survey_batch(scanner, usable, all_faults) if length(usable) else None
    rows = rows_of(layout, batch)
    faults.check_bounds(layout, batch, rows)
    all_faults.add(faults)
    owner, keys = scanner.local_classes(columns, length(batch))
    others = [key for key in layout.dimensions if key not in layout.class_columns or key in layout.override_labels]
    return Survey(
        keys,
        Bins.coarse(rows, owner, keys.size),
        Uniqueness.of_batch(owner, keys.size, {key: batch[key] for key in others}),
        sample_labels(batch, layout),
        Subtotals.of_batch(layout, batch, owner, rows.base),
    )


def _gathered(surveys: Iterable[Survey | None], scanner: Scanner) -> Survey | None:
    """Merge as the surveys come, but seldom enough that the work stays linear."""
    waiting: list[Survey] = []
    for one in filter(None, surveys):
        waiting.append(one)
        if sum(len(each.bins) for each in waiting[1:]) > max(len(waiting[0].bins), _MERGE_AFTER_BINS):
            waiting = [_within_limits(_merged(waiting), scanner)]
    return _within_limits(_merged(waiting), scanner) if waiting else None


def _within_limits(found: Survey, scanner: Scanner) -> Survey:
    if found.keys.size > limits.CLASSES or len(found.bins) > limits.BINS:
        raise Refused(
            f"{scanner.layout.table} is tied on {listed(found.keys.columns, 20)}, which gives more than "
            f"{limits.CLASSES:,} classes or {limits.BINS:,} bins. Tie it on fewer columns with `agree` and `by`."
        )
    return found


def _merged(surveys: list[Survey]) -> Survey:
    if len(surveys) == 1:
        return surveys[0]
    owner, keys = Keys.joined([one.keys for one in surveys]).distinct()
    classes = np.split(owner, np.cumsum([one.keys.size for one in surveys[:-1]]))
    bins = Bins.merged([one.bins.renumbered(numbers) for one, numbers in zip(surveys, classes)], keys.size)
    return Survey(
        keys,
        bins,
        Uniqueness.merged([one.uniqueness for one in surveys], owner, keys.size),
        merge_samples([one.labels for one in surveys]),
        Subtotals.merged([one.subtotals.renumbered(numbers) for one, numbers in zip(surveys, classes)]),
    )
