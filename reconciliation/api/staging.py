"""Writes tables in memory to a scratch folder, with a plan for them, so that the stages can take them as files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.api.kinds import Frame, frame_of
from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.plan import Plan, Table, parse_plan
from reconciliation.text import fold, nearest

BY_TABLE = ("importance", "lower", "upper", "fixed", "ignore", "factor", "band", "shares", "over_time", "smooth")


class Staging:
    def __init__(self, folder: Path, limits: Limits) -> None:
        self._folder, self._limits = folder, limits

    def plan(
        self, tables: Sequence[str], lookups: Mapping[Any, Any], actuals: Any, settings: Mapping[str, Any]
    ) -> Plan:
        """Write the lookups and the actuals, and make the plan. Of the `settings`, those in BY_TABLE go by table."""
        content = {name: setting for name, setting in settings.items() if name not in BY_TABLE}
        content["tables"] = self._table_settings(tables, settings)
        content["lookups"] = []
        for number, (key, lookup) in enumerate(lookups.items()):
            path = self._write_loosely(frame_of(str(key), lookup), f"lookup-{number}")
            content["lookups"].append({"path": path, "key": key})
        if actuals is not None:
            content["actuals"] = self._actuals_settings(actuals)
        return parse_plan(content, "reconcile()")

    def write_table(self, frame: Frame, plan: Plan, table: Table) -> None:
        """Write a table where the plan has it. An ignored column is written empty, since it may hold anything."""
        in_use = set(map(fold, [plan.value, *table.setting_columns.values(), *plan.factor_columns(table)]))
        unread = set(map(fold, table.ignore)) - in_use
        columns = []
        for name in frame.names:
            column = pa.nulls(len(frame)) if fold(name) in unread else frame.column(name)
            if pa.types.is_nested(column.type):
                raise Refused(
                    f"{frame.what}: the column `{name}` holds {column.type}, which cannot be a label. "
                    "Give it as text or dates, or list it under `ignore`."
                )
            columns.append(column)
        self._write(frame, columns, table.path)

    def _table_settings(self, tables: Sequence[str], settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        files = {name: {"path": str(self._folder / f"{number}.parquet")} for number, name in enumerate(tables)}
        for setting in BY_TABLE:
            by_table = settings.get(setting) or {}
            if not isinstance(by_table, Mapping):
                raise Refused(f"`{setting}` goes by table, as in {setting}={{{next(iter(tables), 'sku')!r}: ...}}.")
            for name, value in by_table.items():
                if name not in files:
                    raise Refused(f"{setting}: there is no table `{name}`. {nearest(name, files)}")
                files[name][setting] = value.item() if isinstance(value, np.generic) else value
        return files

    def _actuals_settings(self, actuals: Any) -> dict[str, Any]:
        settings = dict(actuals) if isinstance(actuals, Mapping) else {"path": actuals, "to_date": True}
        if "path" not in settings:
            return settings
        if isinstance(settings["path"], str | Path):
            return settings | {"path": str(settings["path"])}
        return settings | {"path": self._write_loosely(frame_of("actuals", settings["path"]), "actuals")}

    def _write_loosely(self, frame: Frame, name: str) -> str:
        """Write a lookup or the actuals. They may well have columns that cannot be labels, which are written empty."""
        columns = [frame.column(column) for column in frame.names]
        columns = [pa.nulls(len(frame)) if pa.types.is_nested(column.type) else column for column in columns]
        path = str(self._folder / f"{name}.parquet")
        self._write(frame, columns, path)
        return path

    def _write(self, frame: Frame, columns: Sequence[Any], path: str) -> None:
        try:
            table = pa.table(columns, frame.names)
            pq.write_table(table, path, self._limits.batch_rows, compression="none", write_statistics=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
            raise Refused(f"{frame.what} has a column that cannot be used ({error}). List it under `ignore`.") from None
