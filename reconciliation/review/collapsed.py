"""Keys that matter to a team, and end at a small part of its forecast."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import ties_among
from reconciliation.model.objective.all_zero import advice_on_zeros
from reconciliation.output.validation.tally import Tally
from reconciliation.output.validation.verdict import Verdict
from reconciliation.plan import Plan
from reconciliation.remarks import ReviewWarning
from reconciliation.review.evidence import give_levels
from reconciliation.text import amount, counted, key_text, listed

_SMALL_PART = 0.25
_LARGE_SHARE = 0.01  # a key or series with this share of its side's volume always matters


class _Thresholds(NamedTuple):
    """When a key or series with less than `_LARGE_SHARE` of the volume counts as collapsed."""

    of_average: float  # it has at least this multiple of the average one's volume
    kept: float  # and keeps less than this part of it


_FOR_SERIES = _Thresholds(of_average=0.1, kept=_SMALL_PART)
# Among thousands of single periods, real teams are often five times apart on one.
FOR_KEYS = _Thresholds(of_average=1.0, kept=0.1)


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


class _Sample(NamedTuple):
    key: Mapping[str, str | None]
    forecast: float
    other_forecast: float
    result: float


class _Finding(NamedTuple):
    keys: int
    largest: list[_Sample]


def check_collapsed(
    plan: Plan, verdict: Verdict, base: Mapping[str, Floats], reconciled: Mapping[str, Floats]
) -> Iterator[ReviewWarning]:
    """`base` and `reconciled` have the totals of the classes, by measure."""
    ties = ties_among(verdict.sets)
    planner_may_cut = len(verdict.sets) > len(ties)
    for tie in (tie for tie in ties if not (tie.pairing.is_merged and tie.sides[0].margin)):
        findings = _find_by_side(tie, base, reconciled, planner_may_cut)
        for finding, (table, other) in zip(findings, (tie.pairing.tables, tie.pairing.tables[::-1])):
            if tie.pairing.is_merged:
                finding = _find_rows(verdict.tallies[table], other) or finding
            if finding and give_levels(plan, [table]):
                yield _warning(plan, table, other, finding)


def collapsed_beside(partner: str) -> str:
    """Name what `collapsed_rows.py` tallies for the tie to a partner."""
    return f"collapsed beside {partner}"


def _find_rows(tally: Tally, partner: str) -> _Finding | None:
    name = collapsed_beside(partner)
    samples = [_Sample(row.key, row.base, row.other, row.value) for row in tally.movers.get(name, [])[:3]]
    return _Finding(int(tally[name]), samples) if samples else None


def _find_by_side(
    tie: Tie, base: Mapping[str, Floats], reconciled: Mapping[str, Floats], planner_may_cut: bool
) -> list[_Finding | None]:
    tied = np.flatnonzero(tie.tied)
    forecasts = [tie.totals(side, base)[tied] for side in (0, 1)]
    result = tie.totals(0, reconciled)[tied]
    if not any((result < _SMALL_PART * forecast).any() for forecast in forecasts):
        return [None, None]
    keys, findings = tie.named_keys(tied), []
    coverage = tie.pairing.coverages[0]
    labels = coverage.whole_labels if tie.pairing.is_merged else tie.pairing.labels
    series_numbers, series = keys.select(map(coverage.layout.name_of, labels)).distinct()
    for side in (0, 1):
        by_key = _Outcome(keys, forecasts[side], forecasts[1 - side], result)
        # A whole series is named once, and not once for each of its periods.
        of_series = _find_collapsed(by_key.summed(series_numbers, series), _FOR_SERIES, planner_may_cut)
        is_settled = of_series or tie.pairing.is_merged  # whose keys are rows, which validation has looked at
        findings.append(of_series if is_settled else _find_collapsed(by_key, FOR_KEYS, planner_may_cut))
    return findings


def _find_collapsed(outcome: _Outcome, thresholds: _Thresholds, planner_may_cut: bool) -> _Finding | None:
    forecast = outcome.forecast
    volume = abs(forecast).sum()
    is_large = forecast >= _LARGE_SHARE * volume
    matters = is_large | (forecast >= thresholds.of_average * volume / max(np.count_nonzero(forecast), 1))
    keeps_little = outcome.result < np.where(is_large, _SMALL_PART, thresholds.kept) * forecast
    has_collapsed = matters & (forecast > 0) & keeps_little
    if planner_may_cut:
        has_collapsed &= is_no_cut(forecast, outcome.other_forecast)
    collapsed = np.flatnonzero(has_collapsed)
    largest = collapsed[np.argsort(-forecast[collapsed], kind="stable")[:3]]
    figures = (by_key[largest].tolist() for by_key in (forecast, outcome.other_forecast, outcome.result))
    samples = list(map(_Sample, outcome.keys.records(largest), *figures))
    return _Finding(len(collapsed), samples) if samples else None


def is_no_cut(forecast: Floats, other_forecast: Floats) -> Flags:
    """What a planner cuts on purpose was forecast by both sides."""
    return other_forecast < 2 * _SMALL_PART * forecast


def _warning(plan: Plan, table: str, other: str, finding: _Finding) -> ReviewWarning:
    samples = [
        f"({key_text(sample.key)}) from {amount(sample.forecast)} to {amount(sample.result)}, "
        f"where {other} has {amount(sample.other_forecast)}"
        for sample in finding.largest
    ]
    text = (
        f"{table} keeps under a quarter of its forecast for {counted(finding.keys, 'key')}: "
        f"{listed(samples, 3, finding.keys, '; ')}. Check both tables' rows and their `importance`."
    )
    advice = advice_on_zeros(plan)
    if advice and any(sample.other_forecast == 0 for sample in finding.largest):
        text += f" {advice}"
    return ReviewWarning(kind="collapsed", tables=[table, other], text=text)
