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
from reconciliation.compute.workers import Workers
from reconciliation.data.layout import Layout
from reconciliation.errors import NoResult, Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.pipeline import inputs, stages, validating
from reconciliation.pipeline.runs import open_run
from reconciliation.plan import Plan, Table, parse_plan
from reconciliation.release.report import summary
from reconciliation.sources.parts import BATCH_ROWS
from reconciliation.text import fold, nearest

_BY_TABLE = ("importance", "lower", "upper", "fixed", "ignore", "factor", "band")


@dataclass(frozen=True)
class Result:
    tables: dict[str, Any]  # each of its input's kind, reconciled, with the original beside it as <value>_base
    objective: float
    checks: dict[str, float | None]
    ties: list[tuple[str, str, list[str]]]  # two tables, and the columns on which they agree
    notes: list[str]  # what was left untied, and other things to know
    warnings: list[dict[str, Any]] = field(default_factory=list)  # each has `kind`, `tables` and `text`
    caps: list[dict[str, Any]] = field(default_factory=list)  # each has `name`, `base`, `total`, `binds` and `cost`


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
    **settings: Any,
) -> Result:
    """Reconcile pandas, polars or Arrow tables. Raises Refused for bad input, and NoResult if validation fails.

    `importance`, `lower`, `upper`, `fixed`, `ignore`, `factor` and `band` go by table name. `lookups` maps a key
    column, or a tuple of them, to a table. `actuals` is a table of the sales so far, or the plan's settings with such
    a table or a file as their `path`. Further keywords are top-level plan keys, such as `weighting`.
    """
    by_table = dict(zip(_BY_TABLE, (importance, lower, upper, fixed, ignore, factor, band)))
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
    by_table = {setting: settings.pop(setting, None) for setting in _BY_TABLE}
    with tempfile.TemporaryDirectory() as scratch:
        files: dict[str, dict[str, Any]] = {
            name: {"path": str(Path(scratch, f"{at}.parquet"))} for at, name in enumerate(tables)
        }
        for setting, given in by_table.items():
            if not isinstance(given or {}, Mapping):
                raise Refused(f"`{setting}` goes by table, as in {setting}={{{next(iter(tables), 'sku')!r}: ...}}.")
            for name, one in (given or {}).items():
                if name not in files:
                    raise Refused(f"{setting}: there is no table `{name}`. {nearest(name, files)}")
                files[name][setting] = one.item() if isinstance(one, np.generic) else one
        catalogs = [
            {
                "path": _saved(frame_of(str(key), table), Path(scratch, f"lookup-{at}.parquet"), is_lookup=True),
                "key": key,
            }
            for at, (key, table) in enumerate((lookups or {}).items())
        ]
        if actuals is not None:
            settings["actuals"] = _actuals(actuals, Path(scratch, "actuals.parquet"))
        plan = parse_plan({**settings, "value": value, "tables": files, "lookups": catalogs}, "reconcile()")
        frames = {name: frame_of(name, table) for name, table in tables.items()}
        for name, file in plan.tables.items():
            _saved(frames[name], Path(file.path), [one for one in file.ignore if fold(one) not in _in_use(plan, file)])
        run = open_run(plan, Path(scratch, "out"), None, limits=limits)
        run.handover.will_validate = True
        stages.constraints(run)
        stages.solve(run)
        workers = Workers(plan.compute.threads, limits)
        constraints, verdict = validating.judge(run, inputs.pull_all(run, workers), workers)
        if not verdict.passed:
            raise NoResult(summary.failure(verdict.checks, plan.method))
        reconciled = {}
        for name, layout in constraints.layouts.items():
            parts = [entry.url for entry in (run.staging / "tables" / name).files()]
            names = [layout.names[key] for key in (layout.value, *layout.band)] + layout.quantile_names
            written = pa.concat_tables(pq.ParquetFile(part).read(names) for part in parts)
            reconciled[name] = _with_values(frames[name], layout, written, plan.output.base)
    return Result(
        reconciled,
        verdict.figures.objective or 0.0,
        {check.name: check.value for check in verdict.checks},
        [(block.tables[0], block.tables[1], block.columns) for block in constraints.blocks if not block.is_override],
        [one.in_words() for block in constraints.blocks for one in block.untied] + constraints.description.notes,
        [warning.model_dump() for warning in verdict.warnings],
        [cap.model_dump() for cap in verdict.caps],
    )


def _saved(frame: Frame, path: Path, ignored: Sequence[str] = (), is_lookup: bool = False) -> str:
    """An ignored column is saved empty, since it may hold anything. So is a lookup's that cannot be a label."""
    columns, unread = [], set(map(fold, ignored))
    for name in frame.names:
        column = pa.nulls(len(frame)) if fold(name) in unread else frame.column(name)
        if pa.types.is_nested(column.type) and not is_lookup:
            raise Refused(
                f"{frame.what}: the column `{name}` holds {column.type}, which cannot be a label. "
                "Give it as text or dates, or list it under `ignore`."
            )
        columns.append(pa.nulls(len(frame)) if pa.types.is_nested(column.type) else column)
    try:
        table = pa.table(columns, frame.names)
        pq.write_table(table, path, row_group_size=BATCH_ROWS, compression="none", write_statistics=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
        raise Refused(f"{frame.what} has a column that cannot be used ({error}). List it under `ignore`.") from None
    return str(path)


def _actuals(given: Any, path: Path) -> dict[str, Any]:
    settings = dict(given) if isinstance(given, Mapping) else {"path": given, "to_date": True}
    if isinstance(settings.get("path", ""), str | Path):
        return settings | ({"path": str(settings["path"])} if "path" in settings else {})
    return settings | {"path": _saved(frame_of("actuals", settings["path"]), path, is_lookup=True)}


def _in_use(plan: Plan, table: Table) -> set[str]:
    return set(map(fold, [plan.value, *table.setting_columns.values(), *plan.factor_columns(table)]))


def _with_values(frame: Frame, layout: Layout, written: pa.Table, keep_base: bool) -> Any:
    own = {fold(name): name for name in frame.names}
    values = {own.get(fold(name), name): np.array(written[name]) for name in written.column_names}
    value = own[layout.value]
    return frame.with_values(values, {f"{value}_base": value} if keep_base else {})
