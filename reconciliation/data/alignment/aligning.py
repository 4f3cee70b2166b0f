"""Aligns two tables. If both have the same keys in the same order, their columns need only be cut anew."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Hashes
from reconciliation.compute.arrays._hashing import sum_mixed
from reconciliation.compute.workers import Workers
from reconciliation.data.alignment.files import write_aligned
from reconciliation.data.alignment.joining import join_on_disk
from reconciliation.data.alignment.sides import Side
from reconciliation.data.inputs import Workspace
from reconciliation.sources.parts import Part, PinnedTable


def align(first: Side, second: Side, workspace: Workspace) -> int:
    """Give each table the other's columns, and return the number of keys that both have. The caller's cores do this."""
    workers = Workers(workspace.workers.threads, workspace.limits)
    if not _have_same_order(first, second, workers):
        return join_on_disk(first, second, workspace.local_spill(), workers)
    for side, other in ((first, second), (second, first)):
        if other.types:
            workers.map(f"Aligning {other.table.name}", _copy_rows, (side, other), _with_starts(side.table))
    return first.table.rows


def _with_starts(table: PinnedTable) -> list[tuple[Part, int]]:
    """List the parts, each with the number of its first row."""
    parts = table.parts()
    return list(zip(parts, np.cumsum([0, *(part.rows for part in parts)]).tolist()))


def _have_same_order(first: Side, second: Side, workers: Workers) -> bool:
    if first.table.rows != second.table.rows or first.table.filter or second.table.filter:
        return False
    starts = [_first_hashes(side) for side in (first, second)]
    shortest = min(map(len, starts))
    if not np.array_equal(starts[0][:shortest], starts[1][:shortest]):
        return False
    sums = [
        workers.map(f"Hashing {side.table.name}", _hash_order, side, _with_starts(side.table))
        for side in (first, second)
    ]
    return (sum(sums[0]) - sum(sums[1])) % 2**64 == 0


def _first_hashes(side: Side) -> Hashes:
    return side.keys.hashes(next(side.keyed_batches(side.table.parts()[0])))


def _hash_order(side: Side, item: tuple[Part, int]) -> int:
    (part, row), total = item, 0
    for batch in side.keyed_batches(part):
        total += sum_mixed(side.keys.hashes(batch), row, 1)
        row += len(batch.local)
    return total


def _copy_rows(sides: tuple[Side, Side], item: tuple[Part, int]) -> None:
    (side, other), (part, start) = sides, item
    write_aligned(side.folder, part.number, _rows_between(other, start, start + part.rows), other.schema)


def _rows_between(side: Side, start: int, stop: int) -> Iterator[pa.Table]:
    for part, row in _with_starts(side.table):
        for columns in side.columns(part) if start < row + part.rows and row < stop else ():
            if start < row + len(columns[0]):
                yield pa.table([column[max(start - row, 0) : stop - row] for column in columns], schema=side.schema)
            row += len(columns[0])
            if row >= stop:
                return
