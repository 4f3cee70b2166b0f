"""`square_root` and `learned` for a swept table, whose cells are too many to be weighed one by one.

Under `square_root` a cell's variance is the root of its series' mean forecast, just as with classes. `learned` takes
the table's bias from its first margin, and from a sample of its series how their variance follows their volume.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes, sums
from reconciliation.compute.arrays._keys import Numbering
from reconciliation.compute.arrays._sparse import add_to_groups
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.inputs import Workspace
from reconciliation.data.rows import floats
from reconciliation.data.scanner import Scanner, series_hashes
from reconciliation.errors import Refused
from reconciliation.learning.errors import DEAD_SHARE, LEAST_VARIANCE, Expected, without_history
from reconciliation.learning.quantiles import Outcomes
from reconciliation.learning.snapshots import SnapshotClasses
from reconciliation.learning.tied_classes import TiedClasses
from reconciliation.learning.variance_law import VarianceLaw, fit_variance_law
from reconciliation.limits import BYTES_PER_WEIGHED_SERIES
from reconciliation.machine import available_memory
from reconciliation.model.objective.cell_weights import Cells, CellWeights
from reconciliation.model.prepared import Prepared
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.text import byte_size


@dataclass(frozen=True, eq=False)
class Lessons:
    """What history says of the swept tables."""

    expected: Expected
    belief: float
    corrections: Mapping[str, float]  # by table, as a share of its total
    outcomes: Mapping[str, Outcomes]  # of the tables that have enough

    def variance(self, table: str, number: int, volumes: Floats) -> Floats:
        """Give the variance of series with these volumes. `number` is the table's place in the plan."""
        assert self.expected.law is not None
        law = _law_of(self.outcomes[table]) if table in self.outcomes else None
        return law.variance(0, volumes) if law else self.expected.law.variance(number, volumes)


def _law_of(past: Outcomes) -> VarianceLaw | None:
    past = past.usual_in_unit_of_actuals()
    hashes, series = np.unique(past.series, return_inverse=True)
    bias = past.actual.sum() / past.base.sum() if past.base.sum() > 0 else 1
    squares = sums(series, (bias * past.base - past.actual) ** 2, len(hashes))
    if not squares.any():
        return None
    counts = np.where(squares > 0, np.bincount(series), 0)
    return fit_variance_law(np.zeros(len(hashes), int), sums(series, abs(past.base), len(hashes)), squares, counts, 1)


def cell_weights(
    prepared: Prepared,
    tied: Mapping[str, TiedClasses],
    today: SnapshotClasses,
    lessons: Lessons | None,
    workspace: Workspace,
) -> CellWeights:
    """Weigh the series as `weights_for` does the outline's classes, so that the tables' variances are on one scale."""
    model, tables = prepared.model, {}
    for name in model.tables_of_cells:
        classes = today.shapes[name].classes
        unit, days = today.unit[classes][0], today.outline.days[classes][tied[name].numbers]
        hashes, volumes = _series_volumes(model.tables[name].scanner, prepared.inputs.tables[name], workspace.workers)
        volumes *= unit
        typical = without_history(today.outline).typical
        variance = np.sqrt(typical * (volumes + LEAST_VARIANCE * typical * days.mean()))
        if lessons:
            learned = lessons.expected.typical * lessons.variance(name, list(model.tables).index(name), volumes)
            variance = variance ** (1 - lessons.belief) * learned ** (lessons.belief / 2)
        variance[volumes == 0] *= DEAD_SHARE
        correction = lessons.corrections.get(name, 0.0) if lessons else 0.0
        tables[name] = Cells(ByHash(hashes, variance / unit**2), np.sqrt(days), correction)
    return CellWeights(tables)


class _Volumes:
    """Adds up the sizes and the number of each series' rows."""

    def __init__(self) -> None:
        self.numbering, self.figures = Numbering(), np.zeros((2, 0))

    def add(self, hashes: Hashes, sizes: Floats, rows: Floats) -> None:
        series = self.numbering.add(hashes.view(np.int64))
        count = len(self.numbering)
        if count > self.figures.shape[1]:
            self.figures = np.pad(self.figures, ((0, 0), (0, count - self.figures.shape[1] + count // 2)))
        for totals, figures in zip(self.figures, (sizes, rows)):
            add_to_groups(totals, series, figures)

    def result(self) -> tuple[Hashes, Floats, Floats]:
        sizes, rows = self.figures[:, : len(self.numbering)]
        return self.numbering.keys().view(np.uint64), sizes, rows


def _series_volumes(scanner: Scanner, table: PinnedTable, workers: Workers) -> tuple[Hashes, Floats]:
    """Give the series' hashes in order, and each one's mean forecast times any `factor` column."""
    volumes, most, room = _Volumes(), workers.limits.weighed_series, available_memory()
    most = min(most, max(room, workers.limits.unchecked_bytes) // BYTES_PER_WEIGHED_SERIES)

    def merge(_: Part, of_part: tuple[Hashes, Floats, Floats]) -> None:
        volumes.add(*of_part)
        if len(volumes.numbering) > most:
            limit = (
                "the limit" if most == workers.limits.weighed_series else f"all that {byte_size(room)} of memory hold"
            )
            raise Refused(
                f"{table.name} has more than {most:,} series, which is {limit} under `square_root` and `learned`. "
                "Use `weighting: proportional` or `relative`, which keep no figure for each series."
            )

    workers.run(Pass(f"Measuring {table.name}", _volumes_in_part, scanner, table.parts(), merge))
    hashes, sizes, rows = volumes.result()
    order = np.argsort(hashes)
    return hashes[order], (sizes / rows)[order]


def _volumes_in_part(scanner: Scanner, part: Part) -> tuple[Hashes, Floats, Floats]:
    layout, volumes = scanner.layout, _Volumes()
    for batch in part.batches([layout.value, *layout.series_columns, *scanner.factor_inputs]):
        sizes = np.abs(floats(batch[layout.value]), dtype=np.float64)
        if layout.measures.own_factor.columns:
            sizes *= layout.measures.own_factor_by_row(scanner.factors(batch))
        volumes.add(series_hashes(layout.series_columns, batch), sizes, np.ones(len(sizes)))
    return volumes.result()
