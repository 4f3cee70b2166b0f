"""A run's inputs once they are pinned, and the place where the passes over them work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from reconciliation.compute.workers import Workers
from reconciliation.limits import Limits
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS_INPUT, lookup_input, successors_input
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location
from reconciliation.storage.folder import Folder


@dataclass(frozen=True)
class Inputs:
    tables: Mapping[str, PinnedTable]
    lookups: Sequence[PinnedTable]
    actuals: PinnedTable | None = None  # pinned only if the result depends on them
    successors: Sequence[PinnedTable] = ()

    @staticmethod
    def of(plan: Plan, by_name: Mapping[str, PinnedTable]) -> "Inputs":
        """Sort the pinned inputs, which go by the names of `input_files`, into their kinds."""
        tables = {name: by_name[name] for name in plan.tables}
        lookups = [by_name[lookup_input(number)] for number in range(len(plan.lookups))]
        successors = [by_name[successors_input(number)] for number in range(len(plan.successors))]
        return Inputs(tables, lookups, by_name.get(ACTUALS_INPUT), successors)

    def by_name(self) -> dict[str, PinnedTable]:
        lookups = {lookup_input(number): lookup for number, lookup in enumerate(self.lookups)}
        successors = {successors_input(number): file for number, file in enumerate(self.successors)}
        actuals = {ACTUALS_INPUT: self.actuals} if self.actuals else {}
        return {**self.tables, **lookups, **successors, **actuals}


@dataclass(frozen=True)
class Workspace:
    """Who runs the passes, and where they may keep files."""

    workers: Workers
    spill: Location  # for what does not fit in memory
    class_cache: Location | None = None  # for each row's class, so that later passes need not find it again
    aligned: Location | None = None  # for the columns that merged tables are given; by default they are in `spill`

    @property
    def limits(self) -> Limits:
        return self.workers.limits

    def local_spill(self) -> Path | None:
        """Give a folder for files that only this machine reads. With None, that is the system's temporary one."""
        if not isinstance(self.spill, Folder):
            return None
        self.spill.path.mkdir(parents=True, exist_ok=True)
        return self.spill.path
