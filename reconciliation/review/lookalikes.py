"""Columns that are one column under two names. They would not be tied, and nothing else would show it."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product

from reconciliation.constraints.layout import Layout
from reconciliation.errors import Refusals
from reconciliation.passes.labels import SAMPLED_LABELS, LabelSample
from reconciliation.passes.survey import Survey
from reconciliation.periods.spellings import looks_like_period
from reconciliation.plan import Plan
from reconciliation.text import listed, shown

_LARGELY = 0.5
_FLAGS = {"yes", "no", "y", "n", "true", "false"}


def check_lookalikes(
    plan: Plan, layouts: Mapping[str, Layout], surveys: Mapping[str, Survey], refusals: Refusals, notes: list[str]
) -> None:
    samples = {name: found.clues.labels for name, found in surveys.items()}
    if plan.agree is None:
        for message in _lookalikes(layouts, samples, None):
            refusals.add(message)
    else:
        pairs = [tie.tables for tie in plan.agree if tie.by is None and set(tie.tables) <= set(samples)]
        notes += _lookalikes(layouts, samples, pairs)


def _common_labels(first: LabelSample, second: LabelSample) -> list[str]:
    """The labels in common, if they are most of either column's and mean something."""
    reach = min(max(sample) if len(sample) == SAMPLED_LABELS else 2**64 for sample in (first, second))
    fewer, more = sorted(({code for code in sample if code <= reach} for sample in (first, second)), key=len)
    common = sorted(first[code] for code in fewer & more)
    if all(label.lower() in _FLAGS or label.replace(".", "").lstrip("-").isdigit() for label in common):
        return []
    return common if len(common) > _LARGELY * len(fewer) and len(common) >= len(more) / 4 else []


def _time_grain(sample: LabelSample) -> str | None:
    labels = [label for label in sample.values() if not label.isdigit()]
    fits = (grain for grain in ("date", "month", "week", "quarter") if all(looks_like_period(x, grain) for x in labels))
    return next(fits, None) if labels else None


def _lookalikes(
    layouts: Mapping[str, Layout],
    samples: Mapping[str, dict[str, LabelSample]],
    pairs: Sequence[tuple[str, str]] | None,
) -> list[str]:
    """What is suspicious between the given pairs of tables; by default between all."""
    messages = []
    for pair in combinations(samples, 2) if pairs is None else pairs:
        first, second = (layouts[name] for name in pair)
        own = {
            one.table: {key: sample for key, sample in samples[one.table].items() if key not in other.labels}
            for one, other in ((first, second), (second, first))
        }
        for left, right in product(own[first.table], own[second.table]):
            if common := _common_labels(own[first.table][left], own[second.table][right]):
                messages.append(
                    f"`{first.names[left]}` in {first.table} and `{second.names[right]}` in {second.table} hold "
                    f"largely the same labels ({listed(map(shown, common), 3)}), but only columns of one name are "
                    f"tied. Set `rename: {{{second.names[right]}: {first.names[left]}}}` for {second.table}. "
                    "If they are different things, list the ties under `agree`."
                )
        for one, other in ((first, second), (second, first)):
            for key, sample in own[one.table].items() if not one.has_time else ():
                if _time_grain(sample) and (other.has_time or any(map(_time_grain, own[other.table].values()))):
                    messages.append(
                        f"`{one.names[key]}` in {one.table} holds periods ({listed(sorted(sample.values()), 2)}), but "
                        "is not known as a time column, so only totals over all time would be tied. Name its grain, "
                        f"as in `time: {{{_time_grain(sample)}: {one.names[key]}}}`, or list the ties under `agree`."
                    )
    return list(dict.fromkeys(messages))
