"""Writes as much of Thrift's compact protocol as Parquet's page headers and row groups need."""

from collections.abc import Mapping, Sequence

# These are the protocol's numbers for its types.
I32 = 5
I64 = 6
TEXT = 8
LIST = 9
STRUCT = 12

STOP = b"\0"  # ends a struct
_LONG_LIST = 15  # from this length on, the length does not fit beside the type in a list's first byte

Value = tuple[int, bytes]  # a type, and the encoded value


def _varint(number: int) -> bytes:
    """Encode a number seven bits to a byte, lowest first. The top bit says that more follow: 300 is AC 02."""
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def i32(number: int) -> Value:
    """Encode a 32-bit number that is not negative. The lowest bit would be its sign."""
    return I32, _varint(number << 1)


def i64(number: int) -> Value:
    """Encode a 64-bit number that is not negative. The lowest bit would be its sign."""
    return I64, _varint(number << 1)


def text(value: str) -> Value:
    encoded = value.encode()
    return TEXT, _varint(len(encoded)) + encoded


def listing(item_type: int, items: Sequence[Value]) -> Value:
    """Encode a list whose items are all of one type."""
    if len(items) < _LONG_LIST:
        header = bytes([len(items) << 4 | item_type])
    else:
        header = bytes([_LONG_LIST << 4 | item_type]) + _varint(len(items))
    return LIST, header + b"".join([encoded for _, encoded in items])


def fields(values: Mapping[int, Value], after: int = 0) -> bytes:
    """Encode some fields of a struct by their ids, which must rise in steps of at most 15 from the id `after` on."""
    encoded = bytearray()
    previous_id = after
    for field_id, (field_type, value) in values.items():
        encoded.append((field_id - previous_id) << 4 | field_type)
        encoded += value
        previous_id = field_id
    return bytes(encoded)


def struct(values: Mapping[int, Value]) -> Value:
    """Encode a whole struct from its fields, by their ids."""
    return STRUCT, fields(values) + STOP
