"""Keys that a tie cannot cover, in words."""

from collections.abc import Mapping, Sequence

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.errors import Refusals
from reconciliation.model.constraints.blocks import Untied
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.text import fold, listed, loosely, sample_keys, shown


def _labels(tie: Tie, column: str, keys: Flags) -> list[str]:
    return sorted(tie.keys.columns[column].take(np.flatnonzero(keys)).compact().labels.to_pylist())


def _lacking(tie: Tie, side: int, keys: Flags) -> str:
    """Keys that only this side has, by the labels that explain them if there are such."""
    for column in tie.keys.columns:
        theirs = set(_labels(tie, column, tie.present[1 - side]))
        if new := [label for label in _labels(tie, column, keys) if label not in theirs]:
            return f"`{tie.pairing.coverages[side].layout.name_of(column)}` {listed(map(shown, new))}"
    return _samples(tie, keys)


def _samples(tie: Tie, keys: Flags) -> str:
    return sample_keys(tie.named_keys(some := np.flatnonzero(keys)[:3]).records(range(len(some))), int(keys.sum()))


def _near_misses(tie: Tie, side: int, keys: Flags) -> list[str]:
    """Labels of one-sided keys that the other table has in a slightly different spelling."""
    misses = []
    for column in tie.keys.columns:
        ours, theirs = (set(_labels(tie, column, tie.present[one])) for one in (side, 1 - side))
        if new := [label for label in _labels(tie, column, keys) if label not in theirs]:
            similar = {loosely(label): label for label in sorted(theirs)}
            close = ((label, similar.get(loosely(label))) for label in new)
            misses += [f"{a!r} and {b!r}" for a, b in close if b is not None and (b not in ours or fold(a) == fold(b))]
    return misses


def _one_sided(tie: Tie) -> dict[str, Flags]:
    """By what becomes of them."""
    if tie.pairing.unmatched == "skip":
        return {"skip": tie.one_sided | tie.lapsed}
    return {tie.pairing.unmatched: tie.one_sided, "skip": tie.lapsed}


def untied_keys(tie: Tie, totals: Mapping[str, Floats]) -> list[Untied]:
    """What the tie leaves out, or takes as zero."""
    found, volumes = [], {table: abs(totals[table]) for table in tie.pairing.tables}
    incomplete = tie.incomplete & ~(tie.outside | tie.one_sided | tie.linked)
    reasons = {"horizon": tie.outside & ~tie.lapsed, **_one_sided(tie), "incomplete": incomplete}
    for side, (table, other) in enumerate((tie.pairing.tables, tie.pairing.tables[::-1])):
        volume = tie.own_totals(side, volumes)
        for reason, keys in reasons.items():
            if not (keys := keys & tie.present[side]).any():
                continue
            if reason == "horizon":
                examples = f"{tie.pairing.grain} {listed(_labels(tie, tie.pairing.grain or '', keys))}"
            else:
                examples = _samples(tie, keys) if reason == "incomplete" else _lacking(tie, side, keys)
            share = float(volume[keys].sum() / (volume.sum() or 1))
            found.append(
                Untied(table=table, other=other, reason=reason, keys=int(keys.sum()), share=share, examples=examples)
            )
    return found


def refuse_unmatched(tie: Tie, untied: Sequence[Untied], refusals: Refusals) -> None:
    """One-sided keys are a fault unless the plan allows them, and near misses always are."""
    one_sided = _one_sided(tie)
    for one in (one for one in untied if one.reason in one_sided):
        side, lack = tie.pairing.tables.index(one.table), one.model_copy(update={"reason": "refuse"}).in_words()
        if misses := _near_misses(tie, side, one_sided[one.reason] & tie.present[side]):
            refusals.add(f"{lack}\nThese are nearly the same: {listed(misses, 3)}. Spell them alike in both tables.")
        elif one.reason == "refuse":
            refusals.add(
                f"{lack}\nAdd the rows, or set `unmatched: skip` in the plan to leave them untied, or "
                "`unmatched: zero` if absent rows mean no demand."
            )
