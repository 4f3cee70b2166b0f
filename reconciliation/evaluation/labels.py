"""Whether a table and the actuals spell their labels alike. A row without an actual counts as having sold nothing."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.workers import Workers
from reconciliation.constraints.coverage import Coverage
from reconciliation.errors import Refused
from reconciliation.evaluation.actuals import Actuals
from reconciliation.tables.source import Part, Source, labelled
from reconciliation.text import listed, loosely, shown

_MOST_COMPARED = 200_000  # labels of each side that match nothing


def refuse_misspelt(table: Coverage, source: Source, keys: list[str], actuals: Actuals, workers: Workers) -> None:
    for key in keys:
        if key not in actuals.labels:
            actuals.labels[key] = _labels(actuals.coverage, actuals.source, key, workers)
        ours, theirs = _labels(table, source, key, workers), actuals.labels[key]
        unsold, unforecast = _lacking(ours, theirs), _lacking(theirs, ours)
        if not len(unsold) or not len(unforecast):
            continue
        bare = {_bare(label): label for label in unsold[:_MOST_COMPARED].to_pylist()}
        pairs = [(one, bare[own]) for one in unforecast[:_MOST_COMPARED].to_pylist() if (own := _bare(one)) in bare]
        where = f"The actuals and {table.table} have"
        remedy = "Those rows would count as having sold nothing. Spell the labels alike in both."
        if pairs:
            examples = listed((f"{shown(first)} and {shown(second)}" for first, second in pairs), 3)
            raise Refused(f"{where} labels in `{key}` that are nearly the same: {examples}. {remedy}")
        if len(unsold) == len(ours):
            examples = " against ".join(listed(map(shown, one[:3].to_pylist()), 3, len(one)) for one in (theirs, ours))
            raise Refused(f"{where} no label of `{key}` in common: {examples}. {remedy}")


def _bare(label: str) -> str:
    """Nor do marks between words count, or zeros before a number."""
    return re.sub(r"(?<=[^\W\d])[-_./]+|[-_./]+(?=[^\W\d])|(?<![\d.])0+(?=\d)", "", loosely(label))


def _lacking(labels: pa.Array, among: pa.Array) -> pa.Array:
    return labels.filter(pc.invert(pc.is_in(labels, among)))


def _labels(coverage: Coverage, source: Source, key: str, workers: Workers) -> pa.Array:
    if key in coverage.whole_labels:
        return coverage.labels[key].used_labels()
    parts = workers.map(f"Reading the labels of {source.name}", _part_labels, key, source.parts())
    return pa.chunked_array(parts, pa.string()).unique()


def _part_labels(key: str, part: Part) -> pa.Array:
    return pa.chunked_array([labelled(batch[key]).used_labels() for batch in part.batches([key])], pa.string()).unique()
