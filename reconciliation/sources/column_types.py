"""Turns columns of types that only their own tool understands into the text, dates or numbers that they stand for."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import bytes_text
from reconciliation.errors import Refused
from reconciliation.sources.parts import is_number

_EXTENSION_NAME = b"ARROW:extension:name"
_EXTENSION_DETAILS = b"ARROW:extension:metadata"
_CIVIL_SPELLINGS = {"M": "%Y-%m", "Q": "%Y-Q%q", "Y": "%Y"}  # by the unit of a pandas frequency
_DECIMAL_DIGITS = 38
_UNITS_OF_WHOLE_DAYS = ("D", "B", "W", "M", "Q", "Y")


def _extension_of(field: pa.Field) -> str | None:
    """Name a column's extension. Arrow makes a type of it only if the library that knows it has been imported."""
    if isinstance(field.type, pa.BaseExtensionType):
        return field.type.extension_name
    metadata = field.metadata or {}
    return metadata.get(_EXTENSION_NAME, b"").decode(errors="replace") or None


def _extension_details(field: pa.Field) -> dict[str, Any]:
    if isinstance(field.type, pa.ExtensionType):
        return json.loads(field.type.__arrow_ext_serialize__())
    return json.loads(field.metadata[_EXTENSION_DETAILS])


def needs_respelling(field: pa.Field) -> bool:
    """Say whether a column's stored values are not the labels that it means."""
    return _extension_of(field) is not None or pa.types.is_fixed_size_binary(field.type)


def respelt(what: str, field: pa.Field, column: pa.Array, as_days: bool, by_last_day: bool) -> pa.Array:
    """Return the labels that such a column means.

    A period becomes its first day under `as_days`. A week is always a day: its last one under `by_last_day`.
    """
    extension = _extension_of(field)
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    try:
        if extension == "pandas.period":
            frequency = _extension_details(field)["freq"]
            convert = partial(periods, frequency=frequency, as_days=as_days, by_last_day=by_last_day)
            return _convert_distinct(column, convert)
        if extension == "pandas.interval":
            return _intervals(column, _extension_details(field)["closed"])
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise Refused(
            f"{what}: the column `{field.name}` is marked as {extension}, but cannot be read as one ({error}). "
            "Deliver it as text or dates."
        ) from None
    if pa.types.is_fixed_size_binary(column.type):
        return _convert_distinct(column, _byte_labels)
    return column


def _convert_distinct(column: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Convert a column by converting each of its distinct values once."""
    coded = column.dictionary_encode()
    return convert(coded.dictionary).take(coded.indices)


def _byte_labels(values: pa.Array) -> pa.Array:
    """Spell bytes as the text that they hold. Any others, such as a UUID, are spelt as a key's bytes are."""
    labels = []
    for value in values.to_pylist():
        text = value.decode(errors="replace")
        is_readable = text.isprintable() and "\ufffd" not in text
        labels.append(text if is_readable else bytes_text(value))
    return pa.array(labels, pa.string())


def periods(ordinals: pa.Array, frequency: str, as_days: bool, by_last_day: bool) -> pa.Array:
    """Turn pandas' periods, which it counts from 1970, into labels or dates. A frequency is such as `M` or `Q-JAN`."""
    import pandas as pd

    if frequency.startswith("A"):  # the old name of a year
        frequency = "Y" + frequency.removeprefix("A")
    unit, _, year_end = frequency.partition("-")
    index = pd.PeriodIndex.from_ordinals(ordinals.to_numpy(), freq=f"{unit}-{year_end}" if year_end else unit)

    is_fiscal = year_end not in ("", "DEC")  # such a year is named by the civil year in which it ends
    if is_fiscal and unit == "Q":
        return pa.array(index.strftime("FY%F Q%q"), pa.string())
    if is_fiscal and unit == "Y":
        return pa.array("FY" + index.astype(str), pa.string())
    if unit in _CIVIL_SPELLINGS and not as_days:
        return pa.array(index.strftime(_CIVIL_SPELLINGS[unit]), pa.string())
    moments = pa.array(index.end_time.normalize() if unit == "W" and by_last_day else index.start_time)
    return moments.cast(pa.date32()) if unit in _UNITS_OF_WHOLE_DAYS else moments


def _intervals(column: pa.StructArray, closed: str) -> pa.Array:
    """Spell pandas' intervals as it shows them, such as `(0, 10]`."""
    opening = "[" if closed in ("left", "both") else "("
    closing = "]" if closed in ("right", "both") else ")"
    labels = []
    for interval in column.to_pylist():
        labels.append(f"{opening}{interval['left']}, {interval['right']}{closing}" if interval else interval)
    return pa.array(labels, pa.string())


def storable(kind: pa.DataType) -> pa.DataType:
    """Return a type that holds the same values, and that Arrow can compute with and write."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), storable(kind.value_type))
    if pa.types.is_run_end_encoded(kind):
        return storable(kind.value_type)
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    if pa.types.is_float16(kind):
        return pa.float32()
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    return kind


def made_storable(column: pa.Array) -> pa.Array:
    """Cast a column to its `storable` type."""
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        return pa.DictionaryArray.from_arrays(column.indices.cast(pa.int32()), made_storable(column.dictionary))
    return column.cast(storable(column.type))


def without_nanoseconds(kind: pa.DataType) -> pa.DataType:
    """Return timestamps in microseconds at the finest. Spark could not read a release that has nanoseconds."""
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return pa.timestamp("us", kind.tz)
    return kind


def common_type(kinds: set[pa.DataType], has_long_numbers: Callable[[], bool]) -> pa.DataType:
    """Return a type for a column whose files differ, which rounds none of its labels. Text can hold any label."""
    kinds = kinds - {pa.null()}
    if len(kinds) <= 1:
        return next(iter(kinds), pa.null())
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in kinds):
        return pa.int64()
    if not all(is_number(kind) for kind in kinds):
        return pa.string()
    if not has_long_numbers():
        return pa.float64()
    are_whole = all(pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and not kind.scale) for kind in kinds)
    return pa.decimal128(_DECIMAL_DIGITS) if are_whole else pa.string()
