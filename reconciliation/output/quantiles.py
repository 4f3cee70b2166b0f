"""`quantiles`: further columns around each reconciled value. `learning/` calibrates how far from it they lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats, numbers
from reconciliation.data.scanner import series_hashes
from reconciliation.model.model import Model
from reconciliation.model.rows import RowBatch
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.output.answers import Certificate
from reconciliation.output.band import moved_with
from reconciliation.output.intervals import Intervals
from reconciliation.output.sales_floor import SalesFloor
from reconciliation.output.step import Inspection, Inspector, Optimum, OutputStep
from reconciliation.output.team_quantiles import TeamQuantiles, mixed, team_quantiles
from reconciliation.output.validation.figures import Check
from reconciliation.plan import Plan
from reconciliation.sources.parts import Batch
from reconciliation.storage.documents import prefixed, unprefixed
from reconciliation.text import amount

if TYPE_CHECKING:
    from reconciliation.output.validation.proof import Measurements
    from reconciliation.output.validation.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Widths:
    """How far a table's quantiles lie from its values."""

    intervals: Intervals
    by_class: Floats  # what the distances are multiplied by, since errors grow with the lead time
    by_series: ByHash | None = None  # the same, since some series are harder to forecast
    band_share: float = 0.0  # how far the quantiles then go toward the team's own
    floor: SalesFloor | None = None


@dataclass(frozen=True, eq=False)
class Quantiles(OutputStep):
    levels: list[float]
    are_whole: bool
    teams: Mapping[str, TeamQuantiles]  # by table, where its band tells levels
    widths: Mapping[str, Widths] = field(default_factory=dict)  # by table, once they are calibrated

    @classmethod
    def of(cls, plan: Plan) -> Self | None:
        return (
            cls(plan.output.quantiles, plan.output.whole_units, team_quantiles(plan)) if plan.output.quantiles else None
        )

    def input_columns(self, layout: Layout) -> Sequence[str]:
        widths = self.widths[layout.table]
        return layout.series_columns if widths.by_series or widths.floor else ()

    def added_columns(self, layout: Layout) -> Sequence[str]:
        """Name them as in units_p05 and units_p97_5."""
        percents = (f"{100 * level:07.4f}".rstrip("0").rstrip(".").replace(".", "_") for level in self.levels)
        return [f"{layout.names[layout.value]}_p{percent}" for percent in percents]

    def why_taken(self, layout: Layout, column: str) -> str:
        return (
            "the name of one of the plan's `quantiles`. Give it another name with `rename`, and list that under `band`."
        )

    def columns(self, layout: Layout, batch: RowBatch, values: Floats, optimum: Optimum) -> Mapping[str, Floats]:
        widths, centre = self.widths[layout.table], optimum()
        width = widths.by_class[batch.classes].take(batch.local, out=batch_array(len(values), np.float64), mode="clip")
        if widths.by_series:
            width *= widths.by_series.of(series_hashes(layout.series_columns, batch.columns), absent=1)
        lower = widths.floor.lower_bounds(layout, batch) if widths.floor else batch.numbers.lower
        upper = batch.numbers.upper
        quantiles = widths.intervals.around(centre, width, lower, upper)
        if widths.band_share:
            band = self.teams[layout.table].read(batch.columns)
            teams = moved_with(band, numbers(batch.columns[layout.value]), centre)
            quantiles = np.clip(mixed(quantiles, np.clip(teams, lower, upper), widths.band_share), lower, upper) + 0.0
        if self.are_whole:
            quantiles = np.clip(np.rint(quantiles), np.ceil(lower), np.floor(upper)) + 0.0  # which turns -0 into 0
        return dict(zip(self.added_columns(layout), quantiles.astype(values.dtype, copy=False)))

    def inspector(self, model: Model, table: str, certificate: Certificate) -> Inspector:
        return _QuantileInspector(self, model.tables[table].layout)

    def judge(self, verdict: "Verdict", measurements: "Measurements") -> "Verdict":
        meaning = "Quantiles that are out of order, beyond their row's bounds, or not as calibrated"
        wrong = measurements.total("wrong quantiles")
        check = Check.of("quantiles", meaning, wrong, 0, measurements.where("wrong quantiles"))
        return replace(verdict, checks=[*verdict.checks, check])

    def explain(self, layout: Layout, written: Batch, optimum: float | None) -> list[str]:
        values = (numbers(written[name])[0] for name in self.added_columns(layout))
        quantiles = (f"{100 * level:g}%: {amount(value)}" for level, value in zip(self.levels, values))
        return [f"Its quantiles are {', '.join(quantiles)}."]

    def store(self) -> Stored:
        settings: dict[str, dict[str, Any]] = {}
        arrays = {}
        for table, widths in self.widths.items():
            settings[table] = {"quantiles": self.levels}
            arrays[f"stretch/{table}/classes"] = widths.by_class
            arrays |= _as_arrays(f"intervals/{table}", widths.intervals)
            if widths.by_series:
                settings[table]["is_by_series"] = True
                arrays |= _as_arrays(f"spread/{table}", widths.by_series)
            if widths.band_share:
                arrays[f"band/{table}/share"] = np.array(widths.band_share)
            if widths.floor:
                arrays |= prefixed(f"floor/{table}/", widths.floor.to_arrays())
        return Stored(settings, {"learned": arrays})

    def loaded(self, files: StoredFiles) -> Self:
        arrays, widths = files.arrays("learned"), {}
        for table in files.setting("quantiles"):
            has_series = f"spread/{table}/hashes" in arrays
            floor = unprefixed(f"floor/{table}/", arrays)
            widths[table] = Widths(
                _from_arrays(Intervals, f"intervals/{table}", arrays),
                arrays[f"stretch/{table}/classes"],
                _from_arrays(ByHash, f"spread/{table}", arrays) if has_series else None,
                float(arrays.get(f"band/{table}/share", 0)),
                SalesFloor.from_arrays(floor) if floor else None,
            )
        return replace(self, widths=widths)


def _as_arrays(prefix: str, record: Any) -> dict[str, Any]:
    return {f"{prefix}/{member.name}": getattr(record, member.name) for member in fields(record)}


def _from_arrays(kind: Any, prefix: str, arrays: Mapping[str, Any]) -> Any:
    # Indexing by () makes a number of an array without dimensions, and leaves any other as it is.
    return kind(*(arrays[f"{prefix}/{member.name}"][()] for member in fields(kind)))


@dataclass(frozen=True, eq=False)
class _QuantileInspector(Inspector):
    quantiles: Quantiles
    layout: Layout

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        wrong, previous = 0, None
        values = floats(written[self.layout.value])
        for name, expected in self.quantiles.columns(self.layout, batch, values, lambda: optimum).items():
            column = floats(written[name])
            lower = np.asarray(batch.numbers.lower).astype(column.dtype) if previous is None else previous
            upper = np.asarray(batch.numbers.upper).astype(column.dtype)
            wrong += len(column) - int(np.count_nonzero((column == expected) & (lower <= column) & (column <= upper)))
            previous = column
        return Inspection({"wrong quantiles": wrong})
