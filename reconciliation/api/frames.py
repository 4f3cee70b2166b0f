"""`reconcile()`: tables in memory, through the same stages as files."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.api.kinds import Frame, frame_of
from reconciliation.api.staging import BY_TABLE, Staging
from reconciliation.data.layout import Layout
from reconciliation.errors import NoResult, Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.output.form import OutputForm
from reconciliation.pipeline import stages
from reconciliation.pipeline.runs import open_run
from reconciliation.pipeline.solving import solve_and_write
from reconciliation.pipeline.validating import judge
from reconciliation.pipeline.work import Work
from reconciliation.release.report import summary
from reconciliation.storage import Location
from reconciliation.text import fold


@dataclass(frozen=True)
class Result:
    tables: dict[str, Any]  # each of its input's kind, reconciled, with the original beside it as <value>_base
    objective: float
    checks: dict[str, float | None]
    ties: list[tuple[str, str, list[str]]]  # two tables, and the columns on which they agree
    notes: list[str]  # what was left untied, and other things to know
    warnings: list[dict[str, Any]] = field(default_factory=list)  # each has `kind`, `tables` and `text`
    caps: list[dict[str, Any]] = field(default_factory=list)  # each has `name`, `base`, `total`, `binds` and `cost`
    rules: list[dict[str, Any]] = field(default_factory=list)  # `name`, `keys`, `broken`, `binding` and `costliest`


def reconcile(
    tables: Mapping[str, Any],
    value: str = "units",
    importance: Mapping[str, float | str] | None = None,
    *,
    lower: Mapping[str, float | str | None] | None = None,
    upper: Mapping[str, float | str | None] | None = None,
    fixed: Mapping[str, bool | str] | None = None,
    ignore: Mapping[str, Sequence[str]] | None = None,
    lookups: Mapping[Any, Any] | None = None,
    factor: Mapping[str, float | str] | None = None,
    actuals: Any = None,
    band: Mapping[str, Sequence[str]] | None = None,
    shares: Mapping[str, bool] | None = None,
    over_time: Mapping[str, str] | None = None,
    smooth: Mapping[str, float] | None = None,
    **settings: Any,
) -> Result:
    """Reconcile pandas, polars or Arrow tables. Raises Refused for bad input, and NoResult if validation fails.

    The settings of a table, such as `importance`, `upper` or `over_time`, go by table name. `lookups` maps a
    key column, or a tuple of them, to a table. `actuals` is a table of the sales so far, or the plan's settings with
    such a table or a file as their `path`. Further keywords are top-level plan keys, such as `weighting`.
    """
    by_table = dict(zip(BY_TABLE, (importance, lower, upper, fixed, ignore, factor, band, shares, over_time, smooth)))
    return reconcile_within(DEFAULT_LIMITS, tables, value, lookups=lookups, actuals=actuals, **by_table, **settings)


def reconcile_within(
    limits: Limits,
    tables: Mapping[str, Any],
    /,
    value: str = "units",
    lookups: Mapping[Any, Any] | None = None,
    actuals: Any = None,
    **settings: Any,
) -> Result:
    """Do what `reconcile` does, within other limits than the usual ones."""
    if not isinstance(tables, Mapping) or not isinstance(lookups, Mapping | None):
        raise Refused('Tables go by name, and lookups by their key, as in reconcile({"sku": ..., "group": ...}).')
    with tempfile.TemporaryDirectory() as scratch:
        staging = Staging(Path(scratch), limits)
        plan = staging.plan(list(tables), lookups or {}, actuals, {**settings, "value": value})
        frames = {name: frame_of(name, table) for name, table in tables.items()}
        for name, table in plan.tables.items():
            staging.write_table(frames[name], plan, table)
        run = open_run(plan, Path(scratch, "out"), None, limits=limits)
        stages.constraints(run)
        work = Work.on(run)
        reviewed, verdict = judge(work, solve_and_write(work, reads_back=True))
        if not verdict.passed:
            raise NoResult(summary.failure(verdict.checks, plan.method))
        reconciled = {
            name: _with_written_values(frames[name], classes.layout, reviewed.form, run.staging)
            for name, classes in reviewed.model.tables.items()
        }
    blocks = reviewed.model.constraints.blocks
    return Result(
        reconciled,
        verdict.figures.objective or 0.0,
        {check.name: check.value for check in verdict.checks},
        [(block.tables[0], block.tables[1], block.tied_on) for block in tie_blocks(blocks) if not block.is_repeat],
        [*(keys.in_words() for block in blocks for keys in block.untied), *reviewed.notes],
        [warning.model_dump() for warning in verdict.warnings],
        [cap.model_dump() for cap in verdict.caps],
        [rule.model_dump() for rule in verdict.rules],
    )


def _with_written_values(frame: Frame, layout: Layout, form: OutputForm, release: Location) -> Any:
    """Give the table back with the columns that were worked out, under its own spelling of their names."""
    names = [layout.names[key] for key in (layout.value, *form.replaced_columns(layout))] + form.added_columns(layout)
    parts = (release / "tables" / layout.table).files()
    written = pa.concat_tables(pq.ParquetFile(part.url).read(names) for part in parts)
    spelling = {fold(name): name for name in frame.names}
    columns = {spelling.get(fold(name), name): np.array(written[name]) for name in written.column_names}
    value = spelling[layout.value]
    return frame.with_values(columns, {f"{value}_base": value} if form.keeps_base else {})
