"""Reads and writes a local scratch file at an offset, which several threads can do at once."""

import os


def write_at(file: int, cells: memoryview, offset: int) -> None:
    """A full disk first cuts a write short, and only the next one fails."""
    written = os.pwrite(file, cells, offset)
    while written < cells.nbytes:
        written += os.pwrite(file, cells.cast("B")[written:], offset + written)


def read_at(file: int, cells: memoryview, offset: int) -> None:
    if os.preadv(file, [cells], offset) != cells.nbytes:
        raise OSError("A scratch file was cut short.")
