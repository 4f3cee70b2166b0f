"""`reconcile()`: tables in memory, through the same stages as files."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.compute.workers import Workers
from reconciliation.constraints.layout import Layout
from reconciliation.errors import NoResult, Refused
from reconciliation.pipeline import inputs, stages
from reconciliation.pipeline.runs import open_run
from reconciliation.plan import parse_plan
from reconciliation.report import summary
from reconciliation.tables.source import BATCH_ROWS
from reconciliation.text import fold, nearest


@dataclass(frozen=True)
class Result:
    tables: dict[str, Any]  # each of its input's kind, reconciled, with the original beside it as <value>_base
    objective: float
    checks: dict[str, float | None]
    ties: list[tuple[str, str, list[str]]]  # two tables, and the columns on which they agree
    notes: list[str]  # what was left untied, and other things to know
    warnings: list[dict[str, Any]] = field(default_factory=list)  # each has `kind`, `tables` and `text`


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
    **settings: Any,
) -> Result:
    """Reconcile pandas or Arrow tables. Raises Refused for bad input, and NoResult if nothing passes validation.

    `importance`, `lower`, `upper`, `fixed` and `ignore` go by table name. `lookups` maps a key column, or a tuple of
    them, to a table. Further keywords are top-level plan keys, such as `weighting`, `agree` or `overrides`.
    """
    by_table: dict[str, Mapping[str, Any] | None] = {
        "importance": importance,
        "lower": lower,
        "upper": upper,
        "fixed": fixed,
        "ignore": ignore,
    }
    with tempfile.TemporaryDirectory() as scratch:
        files = {
            name: {"path": _saved(table, name, Path(scratch, f"{at}.parquet"))}
            for at, (name, table) in enumerate(tables.items())
        }
        for setting, given in by_table.items():
            if not isinstance(given or {}, Mapping):
                raise Refused(f"`{setting}` goes by table, as in {setting}={{{next(iter(tables), 'sku')!r}: ...}}.")
            for name, one in (given or {}).items():
                if name not in files:
                    raise Refused(f"{setting}: there is no table `{name}`. {nearest(name, files)}")
                files[name][setting] = one.item() if isinstance(one, np.generic) else one
        catalogs = [
            {"path": _saved(table, str(key), Path(scratch, f"lookup-{at}.parquet")), "key": key}
            for at, (key, table) in enumerate((lookups or {}).items())
        ]
        plan = parse_plan({**settings, "value": value, "tables": files, "lookups": catalogs}, "reconcile()")
        run = open_run(plan, Path(scratch, "out"), None)
        run.handover.will_validate = True
        stages.constraints(run)
        stages.solve(run)
        workers = Workers(plan.compute.threads)
        constraints, verdict = stages.judge(run, inputs.pull_all(run, workers), workers)
        if not verdict.passed:
            raise NoResult(summary.failure(verdict.checks, plan.method))
        reconciled = {}
        for name, layout in constraints.layouts.items():
            parts = [entry.url for entry in (run.staging / "tables" / name).files()]
            columns = [pq.ParquetFile(part).read([layout.names[layout.value]]).column(0).to_numpy() for part in parts]
            reconciled[name] = _with_values(tables[name], layout, np.concatenate(columns), plan.output.base)
    return Result(
        reconciled,
        verdict.figures.objective or 0.0,
        {check.name: check.value for check in verdict.checks},
        [(block.tables[0], block.tables[1], block.columns) for block in constraints.blocks if not block.is_override],
        [one.in_words() for block in constraints.blocks for one in block.untied] + constraints.description.notes,
        [warning.model_dump() for warning in verdict.warnings],
    )


def _saved(table: Any, name: str, path: Path) -> str:
    if isinstance(table, pd.DataFrame):
        levels = [level for level in table.index.names if level is not None and level not in table.columns]
        frame = table.reset_index(levels) if levels else table
        table = pa.table([_column(column) for _, column in frame.items()], [str(column) for column in frame.columns])
    if not isinstance(table, pa.Table):
        raise Refused(f"{name} is a {type(table).__name__}. Give a pandas DataFrame or an Arrow table.")
    pq.write_table(table, path, row_group_size=BATCH_ROWS, compression="none", write_statistics=False)
    return str(path)


def _column(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers and text in one column
        return pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)


def _with_values(table: Any, layout: Layout, values: Any, keep_base: bool) -> Any:
    names = table.column_names if isinstance(table, pa.Table) else list(table.columns)
    value = next(name for name in names if fold(str(name)) == layout.value)
    columns = {value: values} | ({f"{value}_base": table[value]} if keep_base else {})
    if isinstance(table, pd.DataFrame):
        return table.assign(**columns)
    table = table.set_column(names.index(value), value, pa.array(columns.pop(value)))
    for name, column in columns.items():
        table = table.append_column(name, column)
    return table
