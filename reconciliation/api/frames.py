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
from reconciliation.data.layout import Layout
from reconciliation.errors import NoResult, Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.pipeline import stages
from reconciliation.pipeline.runs import open_run
from reconciliation.pipeline.solving import solve_and_write
from reconciliation.pipeline.validating import judge
from reconciliation.pipeline.work import Work
from reconciliation.plan import Plan, Table, parse_plan
from reconciliation.release.report import summary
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
                "path": _saved(
                    frame_of(str(key), table), Path(scratch, f"lookup-{at}.parquet"), limits, is_lookup=True
                ),
                "key": key,
            }
            for at, (key, table) in enumerate((lookups or {}).items())
        ]
        if actuals is not None:
            settings["actuals"] = _actuals(actuals, Path(scratch, "actuals.parquet"), limits)
        plan = parse_plan({**settings, "value": value, "tables": files, "lookups": catalogs}, "reconcile()")
        frames = {name: frame_of(name, table) for name, table in tables.items()}
        for name, file in plan.tables.items():
            _saved(
                frames[name],
                Path(file.path),
                limits,
                [one for one in file.ignore if fold(one) not in _in_use(plan, file)],
            )
        run = open_run(plan, Path(scratch, "out"), None, limits=limits)
        stages.constraints(run)
        work = Work.on(run)
        reviewed, verdict = judge(work, solve_and_write(work, reads_back=True))
        if not verdict.passed:
            raise NoResult(summary.failure(verdict.checks, plan.method))
        reconciled, form = {}, reviewed.form
        for name, table in reviewed.model.tables.items():
            layout = table.layout
            parts = [entry.url for entry in (run.staging / "tables" / name).files()]
            names = [layout.names[key] for key in (layout.value, *form.replaced_columns(layout))]
            written = pa.concat_tables(pq.ParquetFile(part).read(names + form.added_columns(layout)) for part in parts)
            reconciled[name] = _with_values(frames[name], layout, written, plan.output.base)
    blocks = reviewed.model.constraints.blocks
    return Result(
        reconciled,
        verdict.figures.objective or 0.0,
        {check.name: check.value for check in verdict.checks},
        [(block.tables[0], block.tables[1], block.columns) for block in tie_blocks(blocks)],
        [*(keys.in_words() for block in blocks for keys in block.untied), *reviewed.notes],
        [warning.model_dump() for warning in verdict.warnings],
        [cap.model_dump() for cap in verdict.caps],
    )


def _saved(frame: Frame, path: Path, limits: Limits, ignored: Sequence[str] = (), is_lookup: bool = False) -> str:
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
        pq.write_table(table, path, row_group_size=limits.batch_rows, compression="none", write_statistics=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
        raise Refused(f"{frame.what} has a column that cannot be used ({error}). List it under `ignore`.") from None
    return str(path)


def _actuals(given: Any, path: Path, limits: Limits) -> dict[str, Any]:
    settings = dict(given) if isinstance(given, Mapping) else {"path": given, "to_date": True}
    if isinstance(settings.get("path", ""), str | Path):
        return settings | ({"path": str(settings["path"])} if "path" in settings else {})
    return settings | {"path": _saved(frame_of("actuals", settings["path"]), path, limits, is_lookup=True)}


def _in_use(plan: Plan, table: Table) -> set[str]:
    return set(map(fold, [plan.value, *table.setting_columns.values(), *plan.factor_columns(table)]))


def _with_values(frame: Frame, layout: Layout, written: pa.Table, keep_base: bool) -> Any:
    own = {fold(name): name for name in frame.names}
    values = {own.get(fold(name), name): np.array(written[name]) for name in written.column_names}
    value = own[layout.value]
    return frame.with_values(values, {f"{value}_base": value} if keep_base else {})
