"""Describes the keys that a tie leaves out, and refuses those that the plan does not allow it to."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.data.periods.calendars import how_to_date
from reconciliation.model.constraints.blocks import Untied
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.remarks import Refusal
from reconciliation.text import fold, listed, loosely, sample_keys, shown


def untied_keys(tie: Tie, totals: Mapping[str, Floats]) -> list[Untied]:
    """List what the tie leaves out or takes as zero, for each side and each reason."""
    tables = tie.pairing.tables
    volumes = {term.margin_name: abs(totals[term.margin_name]) for term in tie.sides}
    untied = []
    for side in (0, 1):
        volume = tie.own_totals(side, volumes)
        for reason, keys_of_both in keys_by_reason(tie).items():
            keys = keys_of_both & tie.present[side]
            if not keys.any():
                continue
            untied.append(
                Untied(
                    table=tables[side],
                    other=tables[1 - side],
                    reason=reason,
                    keys=int(keys.sum()),
                    share=float(volume[keys].sum() / (volume.sum() or 1)),
                    examples=_examples(tie, side, keys, reason),
                )
            )
    return untied


def keys_by_reason(tie: Tie) -> dict[str, Flags]:
    return {
        "horizon": tie.outside & ~tie.lapsed,
        **_one_sided_by_outcome(tie),
        "incomplete": tie.incomplete & ~(tie.outside | tie.one_sided | tie.linked),
    }


def _one_sided_by_outcome(tie: Tie) -> dict[str, Flags]:
    """Sort the keys that only one table has by what becomes of them. Lapsed ones are skipped under any setting."""
    if tie.pairing.unmatched == "skip":
        return {"skip": tie.one_sided | tie.lapsed}
    return {tie.pairing.unmatched: tie.one_sided, "skip": tie.lapsed}


def _examples(tie: Tie, side: int, keys: Flags, reason: str) -> str:
    """Name some keys as briefly as possible: by their periods, or by labels that the other table never has."""
    if reason == "horizon":
        grain = tie.pairing.grain or ""
        return f"{grain} {listed(_labels(tie, grain, keys))}"
    if reason != "incomplete":
        for column in _own_columns(tie):
            if labels := _labels_that_other_side_lacks(tie, side, column, keys):
                return f"`{tie.pairing.coverages[side].layout.name_of(column)}` {listed(map(shown, labels))}"
    samples = tie.named_keys(np.flatnonzero(keys)[:3])
    return sample_keys(samples.records(range(samples.size)), int(keys.sum()))


def _labels(tie: Tie, column: str, keys: Flags) -> list[str]:
    """List the distinct labels of some keys in one column, in order."""
    return sorted(tie.keys.columns[column].take(np.flatnonzero(keys)).compact().labels.to_pylist())


def _labels_that_other_side_lacks(tie: Tie, side: int, column: str, keys: Flags) -> list[str]:
    other_labels = set(_labels(tie, column, tie.present[1 - side]))
    return [label for label in _labels(tie, column, keys) if label not in other_labels]


def check_unmatched(tie: Tie, untied: Sequence[Untied]) -> Iterator[Refusal]:
    """Refuse one-sided keys unless the plan allows them, and near misses in any case."""
    if undated := _undated_side(tie):
        yield undated
        return
    one_sided = _one_sided_by_outcome(tie)
    for left_out in untied:
        if left_out.reason not in one_sided:
            continue
        side = tie.pairing.tables.index(left_out.table)
        misses = _near_misses(tie, side, one_sided[left_out.reason] & tie.present[side])
        if misses:
            yield refuse_near_misses(left_out, misses)
        elif left_out.reason == "refuse":
            yield Refusal(
                f"{left_out.in_words()}\n{_hint_on_levels(tie)}Add the rows, or set `unmatched: skip` in the plan "
                "to leave them untied, or `unmatched: zero` if absent rows mean no demand."
            )


def refuse_near_misses(left_out: Untied, misses: Sequence[str]) -> Refusal:
    finding = left_out.model_copy(update={"reason": "refuse"}).in_words()
    return Refusal(f"{finding}\nThese are nearly the same: {listed(misses, 3)}. Spell them alike in both tables.")


def _undated_side(tie: Tie) -> Refusal | None:
    """Refuse periods that name no days, such as 2027/28, against those that do. No `unmatched` could tie them."""
    grain = tie.pairing.grain
    if grain is None or tie.pairing.unmatched == "skip":
        return None
    codes = tie.keys.columns[grain].codes
    is_dated = np.array([bool(period.days) for period in tie.periods])[codes]
    for side, coverage in enumerate(tie.pairing.coverages):
        if not is_dated[tie.present[side]].any() and is_dated[tie.present[1 - side]].all():
            labels = listed(map(shown, _labels(tie, grain, tie.present[side])), 3)
            return Refusal(
                f"The `{coverage.layout.name_of(grain)}` labels of {coverage.table} name no days ({labels}), so they "
                f"match no period of {tie.pairing.tables[1 - side]}. {how_to_date(grain)}"
            )
    return None


def _hint_on_levels(tie: Tie) -> str:
    """Point out a column in which a table has one label that the other lacks, as when `only` has picked a level."""
    for column in (column for column in _own_columns(tie) if column in tie.pairing.labels):
        for side, coverage in enumerate(tie.pairing.coverages):
            labels = _labels(tie, column, tie.present[side])
            if len(labels) == 1 and labels[0] not in _labels(tie, column, tie.present[1 - side]):
                name = coverage.layout.name_of(column)
                return (
                    f"If {shown(labels[0])} stands for all of `{name}`, set `ignore: [{name}]` for {coverage.table}. "
                )
    return ""


def _near_misses(tie: Tie, side: int, keys: Flags) -> list[str]:
    misses = []
    for column in _own_columns(tie):
        if unmatched := _labels_that_other_side_lacks(tie, side, column, keys):
            own, others = (_labels(tie, column, tie.present[which]) for which in (side, 1 - side))
            misses += near_misses(unmatched, own, others)
    return misses


def near_misses(unmatched: Sequence[str], own_labels: Sequence[str], other_labels: Sequence[str]) -> list[str]:
    """Pair labels of one-sided keys with those that the other table spells slightly differently, as `007` and `7`."""
    misses, own, similar = [], set(own_labels), {loosely(label): label for label in other_labels}
    for label in unmatched:
        other = similar.get(loosely(label))
        # A table with both `007` and `7` means two things. One with both `Rugs` and `RUGS` hardly does.
        if other is not None and (other not in own or fold(label) == fold(other)):
            misses.append(f"{label!r} and {other!r}")
    return misses


def _own_columns(tie: Tie) -> list[str]:
    """Leave out those that merged tables are tied on only because their classes have them."""
    first = tie.pairing.coverages[0]
    partial = set(first.labels).difference(first.whole_labels) if tie.pairing.is_merged else ()
    return [column for column in tie.keys.columns if column not in partial]
