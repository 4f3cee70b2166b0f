"""The kinds of table that callers hold, each read as Arrow columns and given back as the kind that it was."""

import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from reconciliation.compute.arrays import Floats
from reconciliation.errors import Refused
from reconciliation.sources.column_types import made_storable, needs_respelling, periods, respelt
from reconciliation.text import listed, shown

_CANNOT_CONVERT = (pa.ArrowException, ValueError, TypeError, OverflowError)


class Frame(ABC):
    def __init__(self, what: str, names: list[str]) -> None:
        self.what, self.names = what, names
        if twice := [shown(name) for name, count in Counter(names).items() if count > 1]:
            raise Refused(f"{what} has more than one column named {listed(twice)}. Give each a name of its own.")

    def column(self, name: str) -> pa.Array:
        try:
            cells = self._cells(name)
            cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
            if needs_respelling(field := pa.field(name, cells.type)):
                cells = respelt(self.what, field, cells, as_days=True, by_last_day=False)
            return made_storable(cells)
        except Refused:
            raise
        except _CANNOT_CONVERT as error:
            raise Refused(
                f"{self.what}: the column {shown(name)} cannot be read ({shown(error)}). "
                "Give it as text, dates or numbers, or list it under `ignore`."
            ) from None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _cells(self, name: str) -> pa.Array | pa.ChunkedArray: ...

    @abstractmethod
    def with_values(self, values: Mapping[str, Floats], copies: Mapping[str, str]) -> Any:
        """The caller's table with these `values`, in its own columns or new ones. `copies` keep the old ones."""


def frame_of(what: str, table: Any) -> Frame:
    if isinstance(table, pd.DataFrame):
        return _Pandas(what, table)
    polars = sys.modules.get("polars")  # whoever holds such a frame has imported it
    if polars and isinstance(table, polars.DataFrame | polars.LazyFrame):
        return _Polars(what, table, polars)
    if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.Series):
        return _Arrow(what, table)
    raise Refused(f"{what} is a {type(table).__name__}. Give a pandas or polars frame, or any Arrow table.")


class _Pandas(Frame):
    def __init__(self, what: str, table: pd.DataFrame) -> None:
        self._table = table
        self._levels = {
            str(name): at for at, name in enumerate(table.index.names) if name not in (None, *table.columns)
        }
        self._places = {str(name): at for at, name in enumerate(table.columns)}
        super().__init__(what, [*self._levels, *map(str, table.columns)])

    def __len__(self) -> int:
        return len(self._table)

    def _cells(self, name: str) -> pa.Array:
        if name in self._levels:
            return _from_pandas(pd.Series(self._table.index.get_level_values(self._levels[name])))
        return _from_pandas(self._table.iloc[:, self._places[name]])

    def with_values(self, values: Mapping[str, Floats], copies: Mapping[str, str]) -> pd.DataFrame:
        if level := next((name for name in values if name in self._levels), None):
            raise Refused(f"{self.what} has its forecasts, {shown(level)}, in the index. Make them a column.")
        table = self._table.copy(deep=False)
        own = {str(name): name for name in table.columns}
        for copy, name in copies.items():
            table[copy] = table[own[name]]
        for name, cells in values.items():
            table[own.get(name, name)] = cells
        return table


def _from_pandas(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return _from_pandas(pd.Series(column.cat.categories)).take(pa.array(codes, mask=codes < 0))
    if column.dtype == object and pd.api.types.infer_dtype(column) == "period":
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        frequency = column.array.freqstr
        if frequency[0] in "QYA" and not frequency.endswith("DEC"):
            return periods(pa.array(column.array.asi8), frequency, as_days=True, by_last_day=False)
        column = column.dt.start_time
    try:
        if not isinstance(column.dtype, pd.IntervalDtype):
            return pa.array(column, from_pandas=True)
    except _CANNOT_CONVERT:  # numbers and text in one column, whole numbers past 64 bits, or any other objects
        pass
    return pa.array(column.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)


class _Polars(Frame):
    def __init__(self, what: str, table: Any, polars: Any) -> None:
        self._polars, self._is_lazy = polars, isinstance(table, polars.LazyFrame)
        try:
            self._table = table.collect() if self._is_lazy else table
        except polars.exceptions.PolarsError as error:
            raise Refused(f"{what} is a lazy frame that cannot be collected: {error}") from error
        super().__init__(what, self._table.columns)

    def __len__(self) -> int:
        return self._table.height

    def _cells(self, name: str) -> pa.Array:
        cells = self._table[name]
        if cells.dtype == self._polars.Object:
            return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
        is_too_wide = str(cells.dtype) in ("Int128", "UInt128")  # for Arrow
        return (cells.cast(self._polars.String) if is_too_wide else cells).to_arrow()

    def with_values(self, values: Mapping[str, Floats], copies: Mapping[str, str]) -> Any:
        columns = [self._polars.Series(name, cells) for name, cells in values.items()]
        table = self._table.with_columns(*(self._table[name].alias(copy) for copy, name in copies.items()), *columns)
        return table.lazy() if self._is_lazy else table


class _Arrow(Frame):
    def __init__(self, what: str, table: Any) -> None:
        self._kind = type(table)
        try:
            self._table = table if isinstance(table, pa.Table) else pa.RecordBatchReader.from_stream(table).read_all()
        except (*_CANNOT_CONVERT, OSError) as error:
            raise Refused(f"{what} is a {self._kind.__name__} that gives no table of rows: {error}") from error
        super().__init__(what, self._table.column_names)

    def __len__(self) -> int:
        return len(self._table)

    def _cells(self, name: str) -> pa.ChunkedArray:
        return self._table[name]

    def with_values(self, values: Mapping[str, Floats], copies: Mapping[str, str]) -> Any:
        table = self._table
        for copy, name in copies.items():
            table = table.append_column(copy, table[name])
        for name, cells in values.items():
            if name in self.names:
                table = table.set_column(self.names.index(name), name, pa.array(cells))
            else:
                table = table.append_column(name, pa.array(cells))
        if issubclass(self._kind, pa.RecordBatch):
            return table.combine_chunks().to_batches()[0]
        if issubclass(self._kind, pa.RecordBatchReader):
            return table.to_reader()
        maker = sys.modules["duckdb"] if self._kind.__name__ == "DuckDBPyRelation" else self._kind
        return maker.from_arrow(table) if hasattr(maker, "from_arrow") else table
