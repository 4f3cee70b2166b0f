"""Checks that a table and the actuals spell their labels alike, since a row without an actual counts as unsold."""

import re
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import encode
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.coverage import Coverage
from reconciliation.data.distinct import labels_of
from reconciliation.errors import Refused
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import fold, listed, loosely, shown

_MOST_COMPARED = 200_000  # labels of each side that match nothing
_MARKS_AND_ZEROS = re.compile(
    r"(?<=[^\W\d])[-_./]+"  # marks after a letter
    r"|[-_./]+(?=[^\W\d])"  # marks before a letter
    r"|(?<![\d.])0+(?=\d)"  # zeros before a number
)


def refuse_misspelt(
    coverage: Coverage, table: PinnedTable, keys: list[str], actuals: Actuals, workers: Workers
) -> None:
    """Refuse a column whose labels nearly match those of the actuals, or that has none in common with them."""
    for key in keys:
        if key in coverage.whole_labels:
            forecast = coverage.labels[key].used_labels()
        else:
            forecast = labels_of(table, key, workers)
        forecast = actuals.successors.renamed(key, encode(forecast)).labels
        sold = actuals.labels(key, workers)
        if key in actuals.successors.by_column:
            _refuse_misspelt_successors(key, actuals.successors.by_column[key], pa.concat_arrays([forecast, sold]))
        _refuse_unless_alike(coverage.table, key, forecast, sold)


def _refuse_misspelt_successors(key: str, pairs: pa.Table, in_use: pa.Array) -> None:
    """`in_use` has the labels of a table and of the actuals, after the old ones have been replaced."""
    named = pa.concat_arrays([column.combine_chunks() for column in pairs.columns])
    misses = _near_misses(_without(named, in_use), _without(in_use, named), _bare)
    if misses:
        examples = listed((f"{shown(first)} for {shown(second)}" for first, second in misses), 3)
        raise Refused(
            f"The successors of `{key}` have labels that nearly match those in use: {examples}. They would pass on no "
            "past. Spell them as the tables and the actuals do."
        )


def _refuse_unless_alike(table: str, key: str, forecast: pa.Array, sold: pa.Array) -> None:
    only_sold = _without(sold, forecast)
    if not len(only_sold):
        return
    only_forecast = _without(forecast, sold)
    opening = f"The actuals and {table} have"
    remedy = "Those rows would count as having sold nothing. Spell the labels alike in both."
    # Actuals with both `007` and `7` mean two things. With both `Rugs` and `RUGS` they hardly do.
    misses = _near_misses(only_sold, only_forecast, _bare) or _near_misses(only_sold, forecast, fold)
    if misses:
        examples = listed((f"{shown(first)} and {shown(second)}" for first, second in misses), 3)
        raise Refused(f"{opening} labels in `{key}` that are nearly the same: {examples}. {remedy}")
    if len(only_forecast) == len(forecast):
        examples = f"{_first_few(sold)} against {_first_few(forecast)}"
        raise Refused(f"{opening} no label of `{key}` in common: {examples}. {remedy}")


def _near_misses(labels: pa.Array, others: pa.Array, bare: Callable[[str], str]) -> list[tuple[str, str]]:
    """Pair each label with one of the others that is the same once both are made `bare`."""
    by_bare_label = {bare(other): other for other in others[:_MOST_COMPARED].to_pylist()}
    pairs = []
    for label in labels[:_MOST_COMPARED].to_pylist():
        other = by_bare_label.get(bare(label))
        if other is not None:
            pairs.append((label, other))
    return pairs


def _bare(label: str) -> str:
    """Strip a label as `loosely` does, and of some marks and zeros too, so that `SKU-007` is `sku7`."""
    return _MARKS_AND_ZEROS.sub("", loosely(label))


def _without(labels: pa.Array, others: pa.Array) -> pa.Array:
    return labels.filter(pc.invert(pc.is_in(labels, others)))


def _first_few(labels: pa.Array) -> str:
    return listed(map(shown, labels[:3].to_pylist()), 3, len(labels))
