"""Whether a table and the actuals spell their labels alike. A row without an actual counts as having sold nothing."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.coverage import Coverage
from reconciliation.data.distinct import labels_of
from reconciliation.errors import Refused
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import listed, loosely, shown

_MOST_COMPARED = 200_000  # labels of each side that match nothing


def refuse_misspelt(table: Coverage, source: PinnedTable, keys: list[str], actuals: Actuals, workers: Workers) -> None:
    for key in keys:
        ours = table.labels[key].used_labels() if key in table.whole_labels else labels_of(source, key, workers)
        theirs = actuals.labels(key, workers)
        if not len(unsold := _lacking(ours, theirs)) or not len(unforecast := _lacking(theirs, ours)):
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
