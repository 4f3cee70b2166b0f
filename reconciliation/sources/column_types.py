"""Columns of types that only their own tool understands, as the text, dates or numbers that they stand for."""

import json
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import bytes_text
from reconciliation.errors import Refused

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"


def extension_of(field: pa.Field) -> str | None:
    """Arrow makes a type of an extension only if the library that knows it has been imported."""
    if isinstance(field.type, pa.BaseExtensionType):
        return field.type.extension_name
    return (field.metadata or {}).get(_NAME, b"").decode(errors="replace") or None


def _details(field: pa.Field) -> dict[str, Any]:
    is_type = isinstance(field.type, pa.ExtensionType)
    return json.loads(field.type.__arrow_ext_serialize__() if is_type else field.metadata[_DETAILS])


def needs_respelling(field: pa.Field) -> bool:
    return extension_of(field) is not None or pa.types.is_fixed_size_binary(field.type)


def respelt(what: str, field: pa.Field, column: pa.Array, as_days: bool, by_last_day: bool) -> pa.Array:
    """A period becomes its first day under `as_days`. A week is always a day: its last one under `by_last_day`."""
    extension = extension_of(field)
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    try:
        if extension == "pandas.period":
            return _each_distinct(column, lambda some: periods(some, _details(field)["freq"], as_days, by_last_day))
        if extension == "pandas.interval":
            return _intervals(column, _details(field)["closed"])
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise Refused(
            f"{what}: the column `{field.name}` is marked as {extension}, but cannot be read as one ({error}). "
            "Deliver it as text or dates."
        ) from None
    return _each_distinct(column, _byte_labels) if pa.types.is_fixed_size_binary(column.type) else column


def _each_distinct(column: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    coded = column.dictionary_encode()
    return convert(coded.dictionary).take(coded.indices)


def _byte_labels(labels: pa.Array) -> pa.Array:
    texts = ((label.decode(errors="replace"), label) for label in labels.to_pylist())
    spelt = (text if text.isprintable() and "\ufffd" not in text else bytes_text(label) for text, label in texts)
    return pa.array(spelt, pa.string())


def periods(ordinals: pa.Array, frequency: str, as_days: bool, by_last_day: bool) -> pa.Array:
    """pandas counts periods from 1970."""
    import pandas as pd

    unit, _, year_end = frequency.replace("A", "Y", frequency.startswith("A")).partition("-")
    found = pd.PeriodIndex.from_ordinals(ordinals.to_numpy(), freq="-".join(filter(None, [unit, year_end])))
    if unit in ("Q", "Y") and year_end not in ("", "DEC"):  # named by the year in which they end, and not civil ones
        return pa.array(found.strftime("FY%F Q%q") if unit == "Q" else "FY" + found.astype(str), pa.string())
    if unit in ("M", "Q", "Y") and not as_days:
        return pa.array(found.strftime({"M": "%Y-%m", "Q": "%Y-Q%q", "Y": "%Y"}[unit]), pa.string())
    moments = pa.array(found.end_time.normalize() if unit == "W" and by_last_day else found.start_time)
    return moments.cast(pa.date32()) if unit in ("D", "B", "W", "M", "Q", "Y") else moments


def _intervals(column: pa.StructArray, closed: str) -> pa.Array:
    before, after = "[" if closed in ("left", "both") else "(", "]" if closed in ("right", "both") else ")"
    bands = (band and f"{before}{band['left']}, {band['right']}{after}" for band in column.to_pylist())
    return pa.array(bands, pa.string())


def storable(kind: pa.DataType) -> pa.DataType:
    """A type that holds the same values, and that Arrow can compute with and write."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), storable(kind.value_type))
    if pa.types.is_run_end_encoded(kind):
        return storable(kind.value_type)
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    simpler = {pa.float16(): pa.float32(), pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return next((new for old, new in simpler.items() if kind == old), kind)


def made_storable(column: pa.Array) -> pa.Array:
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        return pa.DictionaryArray.from_arrays(column.indices.cast(pa.int32()), made_storable(column.dictionary))
    return column.cast(storable(column.type))
