"""Reads the kinds of table that callers hold as Arrow columns, and gives each back as the kind that it was."""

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
    """A caller's table, of any kind. It is never changed."""

    def __init__(self, what: str, names: list[str]) -> None:
        self.what = what  # how messages name the table
        self.names = names
        repeated = [shown(name) for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise Refused(f"{what} has more than one column named {listed(repeated)}. Give each a name of its own.")

    def column(self, name: str) -> pa.Array:
        """Read a column as an Arrow array of a type that can be stored."""
        try:
            cells = self._cells(name)
            if isinstance(cells, pa.ChunkedArray):
                cells = cells.combine_chunks()
            field = pa.field(name, cells.type)
            if needs_respelling(field):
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
        """Return a table like the caller's, with these `values` in its own columns or in new ones.

        `copies` keep the old values: `{"units_base": "units"}` adds a copy of `units` as it was.
        """


def frame_of(what: str, table: Any) -> Frame:
    """Wrap a caller's table. `what` names it in messages."""
    if isinstance(table, pd.DataFrame):
        return _Pandas(what, table)
    polars = sys.modules.get("polars")  # whoever holds such a frame has imported it
    if polars and isinstance(table, polars.DataFrame | polars.LazyFrame):
        return _Polars(what, table, polars)
    if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.Series):
        return _Arrow(what, table)
    raise Refused(f"{what} is a {type(table).__name__}. Give a pandas or polars frame, or any Arrow table.")


class _Pandas(Frame):
    """A pandas frame."""

    def __init__(self, what: str, table: pd.DataFrame) -> None:
        self._table = table
        # A named level of the index counts as a column, unless a column has that name.
        self._levels = {}
        for position, name in enumerate(table.index.names):
            if name not in (None, *table.columns):
                self._levels[str(name)] = position
        self._positions = {str(name): position for position, name in enumerate(table.columns)}
        super().__init__(what, [*self._levels, *map(str, table.columns)])

    def __len__(self) -> int:
        return len(self._table)

    def _cells(self, name: str) -> pa.Array:
        if name in self._levels:
            level = self._table.index.get_level_values(self._levels[name])
            return _from_pandas(pd.Series(level))
        return _from_pandas(self._table.iloc[:, self._positions[name]])

    def with_values(self, values: Mapping[str, Floats], copies: Mapping[str, str]) -> pd.DataFrame:
        for name in values:
            if name and name in self._levels:
                raise Refused(f"{self.what} has its forecasts, {shown(name)}, in the index. Make them a column.")
        table = self._table.copy(deep=False)
        label_of = {str(label): label for label in table.columns}  # a label need not be text
        for copy, name in copies.items():
            table[copy] = table[label_of[name]]
        for name, cells in values.items():
            table[label_of.get(name, name)] = cells
        return table


def _from_pandas(column: pd.Series) -> pa.Array:
    """Convert a column of any pandas type. What Arrow has no type for becomes text."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        categories = _from_pandas(pd.Series(column.cat.categories))
        return categories.take(pa.array(codes, mask=codes < 0))
    if column.dtype == object and pd.api.types.infer_dtype(column) == "period":
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        frequency = column.array.freqstr
        is_fiscal = frequency[0] in "QYA" and not frequency.endswith("DEC")  # such as Q-MAR
        if is_fiscal:
            return periods(pa.array(column.array.asi8), frequency, as_days=True, by_last_day=False)
        column = column.dt.start_time
    if isinstance(column.dtype, pd.IntervalDtype):
        return _as_text(column)
    try:
        return pa.array(column, from_pandas=True)
    except _CANNOT_CONVERT:  # numbers and text in one column, whole numbers past 64 bits, or any other objects
        return _as_text(column)


def _as_text(column: pd.Series) -> pa.Array:
    texts = column.astype(object).map(str, na_action="ignore")
    return pa.array(texts, pa.string(), from_pandas=True)


class _Polars(Frame):
    """A polars frame, which is collected if it is lazy."""

    def __init__(self, what: str, table: Any, polars: Any) -> None:
        self._polars = polars
        self._is_lazy = isinstance(table, polars.LazyFrame)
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
        if str(cells.dtype) in ("Int128", "UInt128"):  # too wide for Arrow
            cells = cells.cast(self._polars.String)
        return cells.to_arrow()

    def with_values(self, values: Mapping[str, Floats], copies: Mapping[str, str]) -> Any:
        copied = [self._table[name].alias(copy) for copy, name in copies.items()]
        columns = [self._polars.Series(name, cells) for name, cells in values.items()]
        table = self._table.with_columns(*copied, *columns)
        return table.lazy() if self._is_lazy else table


class _Arrow(Frame):
    """Anything that gives an Arrow stream, such as a pyarrow table or a DuckDB relation."""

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
        return self._as_callers_kind(table)

    def _as_callers_kind(self, table: pa.Table) -> Any:
        """Convert a table to the kind that the caller gave, where that can be made from Arrow."""
        if issubclass(self._kind, pa.RecordBatch):
            return table.combine_chunks().to_batches()[0]
        if issubclass(self._kind, pa.RecordBatchReader):
            return table.to_reader()
        maker = sys.modules["duckdb"] if self._kind.__name__ == "DuckDBPyRelation" else self._kind
        return maker.from_arrow(table) if hasattr(maker, "from_arrow") else table
