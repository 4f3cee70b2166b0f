"""Reads a team's `band` as quantiles, where the columns' names tell their levels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.data.rows import numbers
from reconciliation.plan import Plan
from reconciliation.sources.parts import Batch

_NUMBER = r"(\d+(?:[._,]\d+)?)"
_END_OF_INTERVAL = re.compile(rf"(?<![a-z])(lo|low|lower|hi|high|upper)[-_ ]?{_NUMBER} ?%?$")
_QUANTILE = re.compile(rf"(?:(?<![a-z])(?:p|q|pct|percentile|quantile)[-_ ]?|^){_NUMBER} ?%?$")
_NOT_A_LEVEL = re.compile(r"(?<![a-z])q[1-4]$")  # a quartile, a quarter or a percentile: who knows


def level_of(name: str) -> float | None:
    """Tell the level from a name such as `p05`, `units_p97_5`, `q0.9`, `90%`, `lo-80` or `median`."""
    name = name.lower().strip()
    if name.endswith("median"):
        return 0.5
    if found := _END_OF_INTERVAL.search(name):
        half = _as_share(found[2]) / 2
        level = 0.5 - half if found[1].startswith("lo") else 0.5 + half
    elif (found := _QUANTILE.search(name)) and not _NOT_A_LEVEL.search(name):
        level = _as_share(found[1])
    else:
        return None
    return round(level, 6) if 0 < level < 1 else None


def _as_share(digits: str) -> float:
    """Read 0.9 and 90 as 0.9, and 025 and 975 as 0.025 and 0.975."""
    number = float(re.sub("[_,]", ".", digits))
    if re.match(r"0[._,]", digits):
        return number
    return number / 1000 if re.fullmatch(r"0\d\d|9\d\d", digits) else number / 100


@dataclass(frozen=True, eq=False)
class TeamQuantiles:
    """Gives the team's own quantiles at the plan's levels, on straight lines between its columns on a normal scale.

    The forecast stands for the median, unless that has a column. With p10 at 80 and a forecast of 100, p25 is 89.5.
    """

    columns: Sequence[str]  # their keys, by level
    weights: Floats  # by the plan's level and column

    @staticmethod
    def between(by_level: Mapping[float, str], levels: Sequence[float]) -> "TeamQuantiles":
        known = sorted(by_level)
        scores = np.array([NormalDist().inv_cdf(level) for level in known])
        weights = np.zeros((len(levels), len(known)))
        for row, level in zip(weights, levels):
            score = NormalDist().inv_cdf(level)
            upper = int(np.clip(np.searchsorted(scores, score), 1, len(scores) - 1))
            row[upper] = (score - scores[upper - 1]) / (scores[upper] - scores[upper - 1])
            row[upper - 1] = 1 - row[upper]
        return TeamQuantiles([by_level[level] for level in known], weights)

    def read(self, batch: Batch) -> Floats:
        """Give them by level and row, in order. A row that lacks one of the columns gets NaN."""
        terms = (np.outer(weights, numbers(batch[key])) for weights, key in zip(self.weights.T, self.columns))
        return np.maximum.accumulate(sum(terms, np.zeros((1, 1))), axis=0)


def team_quantiles(plan: Plan) -> dict[str, TeamQuantiles]:
    """List the tables whose band has a level beside the median, if the plan asks for quantiles."""
    by_table = {}
    for name, table in plan.tables.items():
        by_level = {0.5: plan.column_key(plan.value_of(table))}
        by_level |= {level: plan.column_key(column) for column in table.band if (level := level_of(column))}
        if len(by_level) > 1 and plan.output.quantiles:
            by_table[name] = TeamQuantiles.between(by_level, plan.output.quantiles)
    return by_table


def mixed(own: Floats, teams: Floats, share: float) -> Floats:
    """Move quantiles a share of the way toward the team's, in the rows where it has some."""
    return np.where(np.isfinite(teams), (1 - share) * own + share * teams, own)
