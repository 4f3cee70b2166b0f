"""Keys that matter to a team, and end at a small part of its forecast. This is the one check that takes a solve."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.model.constraints.sets import ConstraintSet
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import ties_among
from reconciliation.review.evidence import Review
from reconciliation.text import amount, counted, key_text, listed

_SMALL_PART = 0.25
_OF_VOLUME = 0.01  # a key or series with this share of its side always matters


class _Lesser(NamedTuple):
    """One with less matters if it has a share of the average one's volume, and keeps under a part of it."""

    share: float
    part: float


_SERIES = _Lesser(0.1, _SMALL_PART)
_KEY = _Lesser(1.0, 0.1)  # among thousands of single periods, real teams are often five times apart on one


def check_collapsed(
    sets: Sequence[ConstraintSet], base: Mapping[str, Floats], reconciled: Mapping[str, Floats], review: Review
) -> None:
    ties = ties_among(sets)
    for tie in ties:
        tied = np.flatnonzero(tie.tied)
        said, agreed = [tie.totals(side, base)[tied] for side in (0, 1)], tie.totals(0, reconciled)[tied]
        if not any((agreed < _SMALL_PART * forecast).any() for forecast in said):
            continue
        keys = tie.named_keys(tied)
        series = keys.select(list(keys.columns)[: len(tie.pairing.labels)]).distinct()
        for side in (0, 1):
            # A whole series is named once, and not once for each of its periods.
            for (numbers, names), lesser in ((series, _SERIES), ((np.arange(keys.size), keys), _KEY)):
                ours, theirs, result = (
                    sums(numbers, some, names.size) for some in (said[side], said[1 - side], agreed)
                )
                found = _collapsed(ours, result, lesser)
                if len(sets) > len(ties):  # what a planner cuts on purpose was forecast by both sides
                    found &= theirs < 2 * _SMALL_PART * ours
                if found.any():
                    _warn(tie, side, names, np.flatnonzero(found), (ours, theirs, result), review)
                    break


def _collapsed(forecast: Floats, result: Floats, lesser: _Lesser) -> Flags:
    volume = abs(forecast).sum()
    is_large = forecast >= _OF_VOLUME * volume
    matters = is_large | (forecast >= lesser.share * volume / max(np.count_nonzero(forecast), 1))
    return matters & (forecast > 0) & (result < np.where(is_large, _SMALL_PART, lesser.part) * forecast)


def _warn(tie: Tie, side: int, keys: Keys, found: Ints, figures: tuple[Floats, ...], review: Review) -> None:
    (ours, theirs, result), table, other = figures, tie.pairing.tables[side], tie.pairing.tables[1 - side]
    largest = found[np.argsort(-ours[found], kind="stable")[:3]]
    samples = (
        f"({key_text(key)}) from {amount(ours[at])} to {amount(result[at])}, where {other} has {amount(theirs[at])}"
        for key, at in zip(keys.records(largest), largest)
    )
    can_spread = review.plan.all_zero == "keep" and not theirs[largest].all()
    review.warn(
        "collapsed",
        [table, other],
        f"{table} keeps under a quarter of its forecast for {counted(len(found), 'key')}: "
        f"{listed(samples, 3, len(found), '; ')}. Check both tables' rows and their `importance`."
        + (" If rows that are all zero mean no opinion, as for a new range, set `all_zero: spread`." * can_spread),
    )
