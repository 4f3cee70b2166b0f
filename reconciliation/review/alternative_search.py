"""Has the survey sum the demand under labels that may be alternatives, such as quantiles, for `alternatives.py`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Coded, Keys, as_text, joined
from reconciliation.data.gathering import SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats
from reconciliation.limits import Limits
from reconciliation.sources.parts import is_text, labelled

MOST_ALTERNATIVES = 200  # a column with more labels is an ordinary dimension
_MOST_CACHED_LABELS = 400
_NAME = re.compile(
    r"quantil|percentil|perzentil|scenario|szenario|scénario|escenario|version|model|variante|vintage|revision"
    r"|(?<![a-z])(?:q|tau|alpha|level|bound|band|case|run|method|algo(?:rithm)?|sample|draw|path|simulation|iteration"
    r"|cutoff|origin|as ?_?of|snapshot|created|cycle|lag|stat(?:istic)?|metric|measure|key ?_?figure|estimate|source"
    r"|(?:forecast|fcst|plan|value)[ _]?(?:type|date|name|id))(?![a-z])"
)
_LABEL = (
    r"(?i)^\s*(?:[pq][ _-]?(?:0\.)?\d{1,2}(?:\.\d+)?|0?\.\d+|\d{1,2}(?:\.\d+)?\s*%|\d{1,2}th(?: percentile)?"
    r"|v\d+(?:\.\d+)*|(?:lo|hi|lower|upper)[ _-]?\d*|(?:low|high|mid|medium|base|best|worst|bull|bear"
    r"|most likely|likely|expected|optimistic|pessimistic|realistic|conservative|aggressive|upside|downside"
    r"|stretch|lower|upper)(?:[ _-]?(?:case|bound|scenario))?|baseline|mean|median|point|min|max|minimum|maximum"
    r"|budget|draft|final|niedrig|mittel|hoch|(?:auto)?(?:arima|ets|theta)|prophet"
    r"|(?:seasonal)?naive|lightgbm|xgboost)\s*$"
)


def is_suspect_name(key: str) -> bool:
    """Say whether a column is named as alternatives are, like `scenario` or `model_version`."""
    return bool(_NAME.search(key))


def are_suspect_labels(labels: pa.Array) -> pa.Array:
    """Flag the labels that are spelt as alternatives are, like `P90` or `worst case`."""
    if len(labels) <= _MOST_CACHED_LABELS:
        return _are_suspect_cached(tuple(as_text(labels).to_pylist()))
    return pc.match_substring_regex(as_text(labels), _LABEL)


@lru_cache(256)  # Arrow compiles the pattern anew for each call, and batches and snapshots repeat their labels
def _are_suspect_cached(labels: tuple[str, ...]) -> pa.Array:
    return pc.match_substring_regex(pa.array(labels, pa.string()), _LABEL)


@dataclass(frozen=True, eq=False)
class LabelTotals:
    """One column's demand, with an entry for each class and label. Labels that are not suspect may be left out."""

    classes: Ints
    labels: Coded
    totals: Floats

    @staticmethod
    def summed(classes: Ints, labels: Coded, values: Floats) -> "LabelTotals":
        """Add up the values that have the same class and label."""
        entries, firsts = group([classes, labels.codes], len(classes))
        return LabelTotals(classes[firsts], labels.take(firsts).compact(), sums(entries, values, len(firsts)))

    def renumbered(self, numbers: Ints) -> "LabelTotals":
        """Give class i the number `numbers[i]`."""
        return replace(self, classes=numbers[self.classes])


@dataclass(frozen=True, eq=False)
class SuspectColumns:
    """The columns outside the class key that may hold alternatives."""

    totals: Mapping[str, LabelTotals]
    ruled_out: frozenset[str]  # for having too many labels, whatever the table's other parts hold


class AlternativeFinder:
    """Has the survey gather the `LabelTotals` of each suspect column."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._value = layout.value
        self._columns = {key: _ColumnTotals(key) for key in layout.within_class}

    def add_batch(self, batch: SurveyedBatch) -> None:
        for column in self._columns.values():
            column.add_batch(batch, self._value)

    def add_part(self, gathered: SuspectColumns, classes: Ints) -> None:
        for key in gathered.ruled_out:
            self._columns[key].rule_out()
        for key, totals in gathered.totals.items():
            self._columns[key].add(totals.renumbered(classes))

    def result(self, keys: Keys) -> SuspectColumns:
        by_column = {}
        for key, column in self._columns.items():
            totals = column.result()
            if totals is not None:
                by_column[key] = totals
        ruled_out = frozenset(key for key, column in self._columns.items() if column.is_ruled_out)
        return SuspectColumns(by_column, ruled_out)

    def reordered(self, gathered: SuspectColumns, position: Ints) -> SuspectColumns:
        return replace(gathered, totals={key: totals.renumbered(position) for key, totals in gathered.totals.items()})


class _ColumnTotals:
    """Sums one column: under all of its labels if its name is suspect, and otherwise under its suspect labels."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._has_suspect_name = is_suspect_name(key)
        self._pieces: list[LabelTotals] = []
        self.is_ruled_out = False

    def add_batch(self, batch: SurveyedBatch, value: str) -> None:
        column = batch.columns[self._key]
        can_be_suspect = self._has_suspect_name or is_text(column.type) or pa.types.is_floating(column.type)
        if self.is_ruled_out or not can_be_suspect:
            return
        coded = labelled(column)
        if self._has_suspect_name and len(coded.labels) > MOST_ALTERNATIVES:
            coded = coded.compact()  # a dictionary can hold labels that no row has
        if len(coded.labels) > MOST_ALTERNATIVES:
            self.rule_out()
            return
        if self._has_suspect_name:
            totals = LabelTotals.summed(batch.local, coded, floats(batch.columns[value]))
        else:
            is_suspect = are_suspect_labels(coded.labels)
            if not is_suspect.true_count:
                return
            rows = np.flatnonzero(is_suspect.to_numpy(zero_copy_only=False)[coded.codes])
            totals = LabelTotals.summed(batch.local[rows], coded.take(rows), floats(batch.columns[value])[rows])
        self.add(totals.renumbered(batch.classes))

    def add(self, totals: LabelTotals) -> None:
        if self.is_ruled_out or not len(totals.classes):
            return
        self._pieces.append(totals)
        # Merging only once the new pieces outgrow the merged one keeps the work linear.
        merged_size, *new_sizes = (len(piece.classes) for piece in self._pieces)
        if sum(new_sizes) > merged_size:
            self._merge()

    def rule_out(self) -> None:
        self.is_ruled_out = True
        self._pieces = []

    def result(self) -> LabelTotals | None:
        """Give the totals, or None if the column is not suspect."""
        if self._pieces:
            self._merge()
        return self._pieces[0] if self._pieces else None

    def _merge(self) -> None:
        merged = LabelTotals.summed(
            np.concatenate([piece.classes for piece in self._pieces]),
            joined([piece.labels for piece in self._pieces]),
            np.concatenate([piece.totals for piece in self._pieces]),
        )
        self._pieces = [merged]
        if len(merged.labels.labels) > MOST_ALTERNATIVES:
            self.rule_out()
