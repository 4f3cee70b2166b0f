"""Keys that a tie cannot cover, in words."""

import unicodedata
from collections.abc import Mapping

import numpy as np

from reconciliation.arrays import Flags, Floats
from reconciliation.constraints.blocks import Untied
from reconciliation.constraints.ties import Tie
from reconciliation.errors import Refusals
from reconciliation.text import fold, listed, sample_keys, shown


def _labels(tie: Tie, column: str, keys: Flags) -> list[str]:
    return sorted(tie.keys.columns[column].take(np.flatnonzero(keys)).compact().labels.to_pylist())


def _loosely(label: str) -> str:
    letters = unicodedata.normalize("NFD", fold(label))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter) and letter != " ")
    return bare.removesuffix(".0").lstrip("0")


def _lacking(tie: Tie, side: int, keys: Flags) -> tuple[str, list[str]]:
    """The labels that explain one-sided keys, and any near misses among the other table's labels."""
    for column in tie.keys.columns:
        theirs = set(_labels(tie, column, tie.present[1 - side]))
        if new := [label for label in _labels(tie, column, keys) if label not in theirs]:
            ours, similar = set(_labels(tie, column, tie.present[side])), {_loosely(label): label for label in theirs}
            close = ((label, similar.get(_loosely(label))) for label in new)
            misses = [f"{a!r} and {b!r}" for a, b in close if b is not None and (b not in ours or fold(a) == fold(b))]
            return f"`{tie.pairing.coverages[side].layout.name_of(column)}` {listed(map(shown, new))}", misses
    return sample_keys(tie.keys.records(np.flatnonzero(keys)[:3]), int(keys.sum())), []


def untied_keys(tie: Tie, totals: Mapping[str, Floats], refusals: Refusals) -> list[Untied]:
    """What the tie leaves out. One-sided keys are a problem unless the plan allows them, and near misses always are."""
    found = []
    for side, (table, other) in enumerate((tie.pairing.tables, tie.pairing.tables[::-1])):
        volume = tie.totals(side, abs(totals[table]))
        for reason, keys in (("horizon", tie.outside), (tie.pairing.unmatched, tie.one_sided)):
            if not (keys := keys & tie.present[side]).any():
                continue
            misses: list[str] = []
            if reason == "horizon":
                examples = f"{tie.pairing.grains[0]} {listed(_labels(tie, tie.pairing.grains[0], keys))}"
            else:
                examples, misses = _lacking(tie, side, keys)
            share = float(volume[keys].sum() / (volume.sum() or 1))
            untied = Untied(
                table=table, other=other, reason=reason, keys=int(keys.sum()), share=share, examples=examples
            )
            lack = untied.model_copy(update={"reason": "refuse"}).in_words()
            if misses:
                refusals.add(
                    f"{lack}\nThese are nearly the same: {listed(misses, 3)}. Spell them alike in both tables."
                )
            elif reason == "refuse":
                refusals.add(
                    f"{lack}\nAdd the rows, or set `unmatched: skip` in the plan to leave them untied, or "
                    "`unmatched: zero` if absent rows mean no demand."
                )
            found.append(untied)
    return found
