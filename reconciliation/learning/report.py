"""What history showed, as sections of a release's report. Their templates are in `templates/`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.data.classes import Classes
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import row_keys, series_hashes
from reconciliation.learning.findings import Findings
from reconciliation.learning.trust import trust_by_tie
from reconciliation.limits import Limits
from reconciliation.model.model import Model
from reconciliation.output.form import OutputForm
from reconciliation.output.quantiles import Quantiles
from reconciliation.output.written import written_part
from reconciliation.plan import GRAINS
from reconciliation.storage import Location

_WIDTH, _HEIGHT, _MOST_POINTS = 320, 80, 160


class Section(NamedTuple):
    template: str
    content: dict[str, Any]


@dataclass(frozen=True)
class Fan:
    """A chart of one series within its quantiles. Points are as SVG takes them."""

    key: dict[str, str | None]
    span: str
    top: float
    bands: list[str]  # from the outermost pair of quantiles inward
    line: str


def history_sections(model: Model, form: OutputForm, release: Location | None, limits: Limits) -> Iterator[Section]:
    """List the sections that a plan gets. `release` is None if its tables have failed validation."""
    if model.plan.weighting == "learned":
        yield Section("learned.html", {"trusts": trust_by_tie(model)})
    for step in form.steps:
        if isinstance(step, Quantiles) and release:
            fans = {name: _largest_fan(table, step, release, limits) for name, table in model.tables.items()}
            yield Section("quantiles.html", {"fans": fans, "levels": step.levels})


def is_corrected(model: Model, findings: Findings | None) -> bool:
    """Say whether the plan is closest to corrected forecasts, and not to those that the teams gave."""
    return (
        model.plan.weighting == "learned"
        and findings is not None
        and findings.power is not None
        and findings.believed != 0
    )


def _largest_fan(table: Classes, quantiles: Quantiles, release: Location, limits: Limits) -> Fan:
    """Chart the largest series among a table's first rows."""
    layout, quantile_names = table.layout, quantiles.added_columns(table.layout)
    part = written_part(layout.table, dict(layout.names), release, 0, limits)
    batch = next(
        table.scanner.batches(part, [*layout.dimensions, *table.scanner.class_inputs, layout.value, *quantile_names])
    )
    values = numbers(batch[layout.value])
    periods = table.series.period[table.scanner.classed(batch).owner]
    series, firsts = group([series_hashes(layout.series_columns, batch).view(np.int64)], len(values))
    rows = np.flatnonzero(series == np.argmax(sums(series, values, len(firsts))))
    rows = rows[np.argsort(periods[rows], kind="stable")][:_MOST_POINTS]

    by_level = np.array([numbers(batch[name])[rows] for name in quantile_names])
    low = min(by_level.min(), values[rows].min(), 0)
    high = max(by_level.max(), values[rows].max(), 0)
    bands = []
    for level in range(math.ceil(len(by_level) / 2)):
        lower, upper = _points(by_level[level], low, high), _points(by_level[-1 - level], low, high)
        bands.append(" ".join(lower + upper[::-1]))

    names = [layout.names[key] for key in layout.dimensions if key not in GRAINS]
    key = {name: label for name, label in row_keys(layout, batch, rows[:1])[0].items() if name in names}
    span = table.series.span_in_words(periods[rows[0]], periods[rows[-1]])
    return Fan(key, span, high, bands, " ".join(_points(values[rows], low, high)))


def _points(values: Floats, low: float, high: float) -> list[str]:
    """Place values across the chart. A single one becomes a flat line."""
    values = np.repeat(values, 2) if len(values) == 1 else values
    across = np.linspace(0, _WIDTH, len(values))
    down = (high - values) / (high - low or 1) * _HEIGHT
    return [f"{x:.1f},{y:.1f}" for x, y in zip(across, down)]
