"""The demand under each label of a column that may hold alternatives, such as quantiles, for the review to judge."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Coded, as_text, joined
from reconciliation.sources.parts import is_text, labelled

MOST_ALTERNATIVES = 200
_FEW_LABELS = 400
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
    return bool(_NAME.search(key))


def are_suspect_labels(labels: pa.Array) -> pa.Array:
    if len(labels) <= _FEW_LABELS:
        return _are_suspect_few(tuple(as_text(labels).to_pylist()))
    return pc.match_substring_regex(as_text(labels), _LABEL)


@lru_cache(256)
def _are_suspect_few(labels: tuple[str, ...]) -> pa.Array:
    """Arrow compiles the pattern anew for each call, and batches and snapshots repeat their labels."""
    return pc.match_substring_regex(pa.array(labels, pa.string()), _LABEL)


@dataclass(frozen=True)
class LabelTotals:
    """By class and label. Labels that looked like no alternative may be left out."""

    owner: Ints
    labels: Coded
    totals: Floats

    @staticmethod
    def summed(owner: Ints, labels: Coded, values: Floats) -> "LabelTotals":
        numbers, firsts = group([owner, labels.codes], len(owner))
        return LabelTotals(owner[firsts], labels.take(firsts).compact(), sums(numbers, values, len(firsts)))

    def renumbered(self, classes: Ints) -> "LabelTotals":
        return LabelTotals(classes[self.owner], self.labels, self.totals)


class AlternativeFinder:
    """For one column."""

    def __init__(self, key: str) -> None:
        self._by_name = is_suspect_name(key)
        self._waiting: list[LabelTotals] = []
        self.has_too_many = False

    def add_batch(self, column: pa.Array, values: Floats, local: Ints, classes: Ints) -> None:
        if self.has_too_many or not (self._by_name or is_text(column.type) or pa.types.is_floating(column.type)):
            return
        labels = labelled(column)
        if len(labels.labels) > MOST_ALTERNATIVES:
            labels = labels.compact() if self._by_name else labels
            self.has_too_many = len(labels.labels) > MOST_ALTERNATIVES
        if self.has_too_many:
            return
        if self._by_name:
            self.add(LabelTotals.summed(local, labels, values).renumbered(classes))
        elif (suspect := are_suspect_labels(labels.labels)).true_count:
            rows = np.flatnonzero(suspect.to_numpy(zero_copy_only=False)[labels.codes])
            self.add(LabelTotals.summed(local[rows], labels.take(rows), values[rows]).renumbered(classes))

    def add(self, more: LabelTotals) -> None:
        self._waiting += [more] if len(more.owner) else []
        if self._waiting[1:] and sum(len(one.owner) for one in self._waiting[1:]) > len(self._waiting[0].owner):
            self.result()

    def result(self) -> LabelTotals | None:
        if self.has_too_many or not self._waiting:
            self._waiting = []
            return None
        owner, totals = (np.concatenate(some) for some in zip(*((one.owner, one.totals) for one in self._waiting)))
        self._waiting = [LabelTotals.summed(owner, joined([one.labels for one in self._waiting]), totals)]
        self.has_too_many = len(self._waiting[0].labels.labels) > MOST_ALTERNATIVES
        return None if self.has_too_many else self._waiting[0]
