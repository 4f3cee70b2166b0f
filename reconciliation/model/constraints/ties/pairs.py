"""Lists the pairs of tables that the plan wants tied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import Factor
from reconciliation.data.merging import ties_rows
from reconciliation.plan import GRAINS, Agree, Plan


@dataclass(frozen=True)
class Pair:
    """Two tables that the plan wants tied, with its settings for them."""

    coverages: tuple[Coverage, Coverage]
    by: tuple[str, ...] | None = None
    unmatched: str = "skip"
    factors: tuple[Factor, Factor] = (Factor(), Factor())

    @property
    def tables(self) -> list[str]:
        return [coverage.table for coverage in self.coverages]

    @property
    def is_merged(self) -> bool:
        """Whether their rows are merged. The tie of their classes then only follows from that, and stands for it."""
        first, second = (coverage.layout for coverage in self.coverages)
        return second.table in first.partners and ties_rows(first, self.by)

    @property
    def labels(self) -> list[str]:
        """The columns other than time on which they are tied: by default all that they share."""
        if self.is_merged:
            return list(self.coverages[0].labels)
        if self.by is not None:
            return [key for key in self.by if key not in GRAINS]
        first, second = self.coverages
        return [key for key in first.layout.labels if key in second.layout.labels]

    @property
    def grain(self) -> str | None:
        """The grain by which they are tied: by default the coarser table's."""
        if self.by is not None:
            return next((grain for grain in GRAINS if grain in self.by), None)
        first, second = self.coverages
        if first.grain is None or second.grain is None:
            return None
        return max(first.grain, second.grain, key=GRAINS.index)


def coarseness(grain: str | None) -> int:
    """Rank a grain, from 0 for dates. To have no time at all is coarser than any grain."""
    return GRAINS.index(grain) if grain else len(GRAINS)


def asked_pairs(plan: Plan, coverages: Mapping[str, Coverage]) -> list[Pair]:
    """List the pairs under `agree`, or else every pair, the most detailed first so that those can imply the others."""
    if plan.agree is None:
        pairs = [Pair(both, unmatched=plan.unmatched) for both in combinations(coverages.values(), 2)]
    else:
        pairs = [_listed_pair(tie, plan, coverages) for tie in plan.agree]
    pairs = [on_margins for pair in pairs for on_margins in _on_its_margins(pair)]
    return sorted(pairs, key=_most_detailed_first) if plan.agree is None else pairs


def pairs_in_rules(plan: Plan, coverages: Mapping[str, Coverage]) -> list[Pair]:
    """List the tables that meet in a rule. They are not tied, but must mean the same by a period."""
    return [
        Pair((coverages[first], coverages[second]), by=tuple(map(plan.column_key, rule.by)))
        for rule in plan.rules
        for first, second in combinations(rule.tables, 2)
    ]


def _on_its_margins(pair: Pair) -> list[Pair]:
    """Merged tables agree in each of their margins."""
    if pair.is_merged:
        return [replace(pair, coverages=both) for both in zip(*(coverage.margins for coverage in pair.coverages))]
    first, second = (coverage.margin_for(pair.labels, pair.grain is not None) for coverage in pair.coverages)
    return [replace(pair, coverages=(first, second))]


def _listed_pair(tie: Agree, plan: Plan, coverages: Mapping[str, Coverage]) -> Pair:
    first, second = tie.tables
    return Pair(
        coverages=(coverages[first], coverages[second]),
        by=None if tie.by is None else tuple(dict.fromkeys(map(plan.column_key, tie.by))),
        unmatched=tie.unmatched or plan.unmatched,
        factors=(Factor.of(tie.factor.get(first, 1.0), plan), Factor.of(tie.factor.get(second, 1.0), plan)),
    )


def _most_detailed_first(pair: Pair) -> tuple[int, ...]:
    """Sort by the detail of the tie. Among equals the coarsest tables go first, so a tree is tied level by level.

    Both `group = family` and `sku = family` are on the family. The first is kept, and the second is then implied.
    """
    detail_of_tables = sum(len(coverage.layout.labels) - coarseness(coverage.grain) for coverage in pair.coverages)
    classes = sum(coverage.size for coverage in pair.coverages)
    return not pair.is_merged, -len(pair.labels), coarseness(pair.grain), detail_of_tables, classes
