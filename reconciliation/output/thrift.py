"""As much of Thrift's compact protocol as it takes to write Parquet's page headers and row groups."""

from collections.abc import Mapping, Sequence

I32, I64, TEXT, LIST, STRUCT = 5, 6, 8, 9, 12
Value = tuple[int, bytes]  # a type, and the encoded value


def _varint(number: int) -> bytes:
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def i32(number: int) -> Value:
    """Not negative."""
    return I32, _varint(number << 1)


def i64(number: int) -> Value:
    """Not negative."""
    return I64, _varint(number << 1)


def text(value: str) -> Value:
    encoded = value.encode()
    return TEXT, _varint(len(encoded)) + encoded


def listing(kind: int, items: Sequence[Value]) -> Value:
    header = bytes([len(items) << 4 | kind]) if len(items) < 15 else bytes([0xF0 | kind]) + _varint(len(items))
    return LIST, header + b"".join([encoded for _, encoded in items])


def fields(values: Mapping[int, Value], after: int = 0) -> bytes:
    """Fields by their ids, which rise in steps of at most 15 from `after` on."""
    encoded = bytearray()
    for number, (kind, value) in values.items():
        encoded.append((number - after) << 4 | kind)
        encoded += value
        after = number
    return bytes(encoded)


def struct(values: Mapping[int, Value]) -> Value:
    return STRUCT, fields(values) + b"\0"
