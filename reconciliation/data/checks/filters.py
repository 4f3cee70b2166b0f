"""A label under `exclude` or `only` that matches no row. Rows may then count that should not, or be lost."""

import difflib
from collections.abc import Collection, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.sources.filters import Condition, bare_labels
from reconciliation.sources.parts import PinnedTable, labelled
from reconciliation.sources.periods.spellings import parse_periods
from reconciliation.text import listed, loosely, shown

_MOST_COMPARED = 200_000  # labels
_MOST_COMPARED_BY_LETTER = 5000  # which is slow


class _ColumnLabels(NamedTuple):
    """The labels that a column has before any row is filtered out."""

    listed: set[str]
    others: list[str]  # in order, and only some if they are very many


def check_filter(table: PinnedTable, time: Time, matched: Collection[tuple[str, str]]) -> Iterator[Remark]:
    """Refuse a label that is only spelt differently, and warn of any other that matches no row.

    `matched` has the columns and labels that are known to match. Only the others make it read the column.
    """
    for condition in table.filter.conditions():
        yield from _check_other_spellings(table, condition, matched)
        in_doubt = {label for label in condition.labels if (condition.key, label) not in matched}
        if not in_doubt:
            continue
        column = _read_labels(table, condition)
        for label in sorted(in_doubt - column.listed):
            yield _judge(table, condition, label, column.others, time)


def _check_other_spellings(
    table: PinnedTable, condition: Condition, matched: Collection[tuple[str, str]]
) -> Iterator[ReviewWarning]:
    """Warn where most rows say `state` as the filter does, and some say `State`."""
    setting, key, labels = condition
    seen = {label for column, label in matched if column == key}
    named = {label for other in table.filter.conditions() if other.key == key for label in other.labels}
    wanted = bare_labels(pa.array(sorted(seen.intersection(labels)), pa.string()))
    others = pa.array(sorted(seen - named), pa.string())
    spellings = others.filter(pc.is_in(bare_labels(others), wanted)).to_pylist()
    if spellings:
        fate, opposite = ("are left out", "exclude") if setting == "only" else ("stay", "only")
        text = (
            f"{table.name} also spells a label that `{setting}` names as {listed(map(repr, spellings), 3)} in "
            f"`{table.names[key]}`, and those rows {fate}. Correct them, or list that spelling too. If they are "
            f"something else, name them under `{opposite}`."
        )
        yield ReviewWarning(kind="unused_setting", tables=[table.name], text=text)


def _read_labels(table: PinnedTable, condition: Condition) -> _ColumnLabels:
    wanted = pa.array(condition.labels)
    found: set[str] = set()
    sample: set[str] = set()
    for part in table.unfiltered().parts():
        for batch in part.batches([condition.key]):
            labels = labelled(batch[condition.key]).used_labels()
            found.update(labels.filter(pc.is_in(labels, wanted)).to_pylist())
            room = max(_MOST_COMPARED - len(sample), 0)
            sample.update(labels[:room].to_pylist())
    return _ColumnLabels(found, others=sorted(sample - found))


def _judge(table: PinnedTable, condition: Condition, label: str, others: list[str], time: Time) -> Remark:
    setting, key, _ = condition
    finding = f"{table.name}: `{setting}` names `{table.names[key]}` {shown(label)}, which matches no row."
    spellings = _other_spellings(label, others, key, time)
    if spellings:
        return Refusal(
            f"{finding} It has {listed(map(repr, spellings), 3)}. Spell it so under `{setting}`, or take it out of "
            f"`{setting}` if those rows are to {'stay' if setting == 'exclude' else 'go'}."
        )
    similar = difflib.get_close_matches(label, others[:_MOST_COMPARED_BY_LETTER], n=1, cutoff=0.8)
    hint = f" Did you mean {shown(similar[0])}?" if similar else ""
    if setting == "only" and not similar:
        hint = f" It has {listed(map(shown, others))}."
    return ReviewWarning(kind="unused_setting", tables=[table.name], text=f"{finding}{hint} Correct it, or remove it.")


def _other_spellings(label: str, kept: list[str], key: str, time: Time) -> list[str]:
    """Find the kept labels that name the same period, or else that differ only in case, accents, spaces or zeros."""
    if key in GRAINS:
        try:
            [period] = parse_periods([label], key, time, "")
            kept_periods = parse_periods(kept, key, time, "")
        except Refused:
            pass  # labels that are no periods are compared as text
        else:
            if period.days:
                return [other for other, other_period in zip(kept, kept_periods) if other_period == period]
    bare = loosely(label)
    return [other for other in kept if loosely(other) == bare]
