"""Keys that matter to a team, and end at a small part of its forecast."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.model.constraints.sets import ConstraintSet
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import ties_among
from reconciliation.model.objective.all_zero import advice_on_zeros
from reconciliation.plan import Plan
from reconciliation.remarks import ReviewWarning
from reconciliation.text import amount, counted, key_text, listed

_SMALL_PART = 0.25
_LARGE_SHARE = 0.01  # a key or series with this share of its side's volume always matters


class _Thresholds(NamedTuple):
    """When a key or series with less than `_LARGE_SHARE` of the volume counts as collapsed."""

    of_average: float  # it has at least this multiple of the average one's volume
    kept: float  # and keeps less than this part of it


_FOR_SERIES = _Thresholds(of_average=0.1, kept=_SMALL_PART)
# Among thousands of single periods, real teams are often five times apart on one.
_FOR_KEYS = _Thresholds(of_average=1.0, kept=0.1)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What one side of a tie forecast for some keys, what the other side forecast, and what they settled on."""

    keys: Keys
    forecast: Floats
    other_forecast: Floats
    result: Floats

    def summed(self, numbers: Ints, keys: Keys) -> "_Outcome":
        """Add key i to key `numbers[i]` of the coarser `keys`."""
        return _Outcome(
            keys,
            forecast=sums(numbers, self.forecast, keys.size),
            other_forecast=sums(numbers, self.other_forecast, keys.size),
            result=sums(numbers, self.result, keys.size),
        )


def check_collapsed(
    plan: Plan, sets: Sequence[ConstraintSet], base: Mapping[str, Floats], reconciled: Mapping[str, Floats]
) -> Iterator[ReviewWarning]:
    """`base` and `reconciled` have the totals of the classes, by measure."""
    ties = ties_among(sets)
    planner_may_cut = len(sets) > len(ties)
    for tie in ties:
        tied = np.flatnonzero(tie.tied)
        forecasts = [tie.totals(side, base)[tied] for side in (0, 1)]
        result = tie.totals(0, reconciled)[tied]
        if not any((result < _SMALL_PART * forecast).any() for forecast in forecasts):
            continue
        keys = tie.named_keys(tied)
        series_numbers, series = keys.select(list(keys.columns)[: len(tie.pairing.labels)]).distinct()
        for side in (0, 1):
            by_key = _Outcome(keys, forecasts[side], forecasts[1 - side], result)
            by_series = by_key.summed(series_numbers, series)
            # A whole series is named once, and not once for each of its periods.
            for outcome, thresholds in ((by_series, _FOR_SERIES), (by_key, _FOR_KEYS)):
                has_collapsed = _find_collapsed(outcome, thresholds, planner_may_cut)
                if has_collapsed.any():
                    yield _warning(plan, tie, side, outcome, np.flatnonzero(has_collapsed))
                    break


def _find_collapsed(outcome: _Outcome, thresholds: _Thresholds, planner_may_cut: bool) -> Flags:
    forecast = outcome.forecast
    volume = abs(forecast).sum()
    is_large = forecast >= _LARGE_SHARE * volume
    matters = is_large | (forecast >= thresholds.of_average * volume / max(np.count_nonzero(forecast), 1))
    keeps_little = outcome.result < np.where(is_large, _SMALL_PART, thresholds.kept) * forecast
    has_collapsed = matters & (forecast > 0) & keeps_little
    if planner_may_cut:  # what a planner cuts on purpose was forecast by both sides
        has_collapsed &= outcome.other_forecast < 2 * _SMALL_PART * forecast
    return has_collapsed


def _warning(plan: Plan, tie: Tie, side: int, outcome: _Outcome, collapsed: Ints) -> ReviewWarning:
    table = tie.pairing.tables[side]
    other = tie.pairing.tables[1 - side]
    largest = collapsed[np.argsort(-outcome.forecast[collapsed], kind="stable")[:3]]
    samples = [
        f"({key_text(key)}) from {amount(outcome.forecast[place])} to {amount(outcome.result[place])}, "
        f"where {other} has {amount(outcome.other_forecast[place])}"
        for key, place in zip(outcome.keys.records(largest), largest)
    ]
    text = (
        f"{table} keeps under a quarter of its forecast for {counted(len(collapsed), 'key')}: "
        f"{listed(samples, 3, len(collapsed), '; ')}. Check both tables' rows and their `importance`."
    )
    advice = advice_on_zeros(plan)
    if advice and (outcome.other_forecast[largest] == 0).any():
        text += f" {advice}"
    return ReviewWarning(kind="collapsed", tables=[table, other], text=text)
