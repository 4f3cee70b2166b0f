"""A label under `exclude` that matches no row. The rows that it was meant for may then count as demand."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.sources.parts import PinnedTable, labelled
from reconciliation.sources.periods.spellings import parse_periods
from reconciliation.text import listed, loosely, shown

_MOST_COMPARED = 200_000  # labels


def check_exclusions(source: PinnedTable, time: Time, matched: Collection[tuple[str, str]]) -> Iterator[Remark]:
    """`matched` has the columns and labels that are known to match. Only the others make it read the column."""
    for key, labels in source.exclude.items():
        if not (unseen := {label for label in labels if (key, label) not in matched}):
            continue
        own: set[str] = set()
        for some in _labels(source, key):
            unseen -= set(some.filter(pc.is_in(some, pa.array(labels))).to_pylist())
            own.update(some[: max(_MOST_COMPARED - len(own), 0)].to_pylist())
        for label in sorted(unseen):
            finding = f"{source.name}: `exclude` names `{source.names[key]}` {shown(label)}, which matches no row."
            kept = sorted(own.difference(labels))
            if same := _same_but_for_spelling(label, kept, key, time):
                yield Refusal(
                    f"{finding} It has {listed(map(repr, same), 3)}. Spell it so under `exclude`, or take it out of "
                    "`exclude` if those rows are to stay."
                )
            else:
                close = difflib.get_close_matches(label, kept[:5000], 1, 0.8)
                hint = f" Did you mean {shown(close[0])}?" if close else ""
                yield ReviewWarning(
                    kind="unused_setting", tables=[source.name], text=f"{finding}{hint} Correct it, or remove it."
                )


def _labels(source: PinnedTable, key: str) -> Iterator[pa.Array]:
    for part in source.model_copy(update={"exclude": {}}).parts():
        yield from (labelled(batch[key]).used_labels() for batch in part.batches([key]))


def _same_but_for_spelling(label: str, own: list[str], key: str, time: Time) -> list[str]:
    if key in GRAINS:
        with suppress(Refused):
            [period], periods = parse_periods([label], key, time, ""), parse_periods(own, key, time, "")
            if period.days:
                return [other for other, its in zip(own, periods) if its == period]
    bare = loosely(label)
    return [other for other in own if loosely(other) == bare]
