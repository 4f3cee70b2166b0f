"""A label under `exclude` that matches no row. The rows that it was meant for may then count as demand."""

import difflib
from collections.abc import Collection, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.sources.parts import PinnedTable, labelled
from reconciliation.sources.periods.spellings import parse_periods
from reconciliation.text import listed, loosely, shown

_MOST_COMPARED = 200_000  # labels
_MOST_COMPARED_BY_LETTER = 5000  # which is slow


class _ColumnLabels(NamedTuple):
    """The labels that a column has before `exclude` applies."""

    excluded: set[str]
    kept: list[str]  # in order, and only some if they are very many


def check_exclusions(table: PinnedTable, time: Time, matched: Collection[tuple[str, str]]) -> Iterator[Remark]:
    """Refuse a label that is only spelt differently, and warn of any other that matches no row.

    `matched` has the columns and labels that are known to match. Only the others make it read the column.
    """
    for key, labels in table.exclude.items():
        in_doubt = {label for label in labels if (key, label) not in matched}
        if not in_doubt:
            continue
        column = _read_labels(table, key)
        for label in sorted(in_doubt - column.excluded):
            yield _judge(table, key, label, column.kept, time)


def _read_labels(table: PinnedTable, key: str) -> _ColumnLabels:
    to_exclude = pa.array(table.exclude[key])
    excluded: set[str] = set()
    sample: set[str] = set()
    for part in table.model_copy(update={"exclude": {}}).parts():
        for batch in part.batches([key]):
            labels = labelled(batch[key]).used_labels()
            excluded.update(labels.filter(pc.is_in(labels, to_exclude)).to_pylist())
            room = max(_MOST_COMPARED - len(sample), 0)
            sample.update(labels[:room].to_pylist())
    return _ColumnLabels(excluded, kept=sorted(sample - excluded))


def _judge(table: PinnedTable, key: str, label: str, kept: list[str], time: Time) -> Remark:
    finding = f"{table.name}: `exclude` names `{table.names[key]}` {shown(label)}, which matches no row."
    spellings = _other_spellings(label, kept, key, time)
    if spellings:
        return Refusal(
            f"{finding} It has {listed(map(repr, spellings), 3)}. Spell it so under `exclude`, or take it out of "
            "`exclude` if those rows are to stay."
        )
    similar = difflib.get_close_matches(label, kept[:_MOST_COMPARED_BY_LETTER], n=1, cutoff=0.8)
    hint = f" Did you mean {shown(similar[0])}?" if similar else ""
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
