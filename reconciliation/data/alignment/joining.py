"""Joins two tables on their keys through the disk, whatever the order of their rows.

1. Each table's rows are dealt into buckets by the hashes of their keys, in runs of about a million.
2. A few buckets at a time are read from all runs of both tables, and matched. Each row is given its partner's numbers.
3. Those are put back in the order of the rows.
"""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._sparse import scatter, take_places
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.workers import Workers
from reconciliation.data.alignment._join import gather_words, join
from reconciliation.data.alignment.files import write_aligned
from reconciliation.data.alignment.sides import Side
from reconciliation.data.scanner import ClassedBatch
from reconciliation.errors import Refused
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import locate
from reconciliation.storage.offsets import read_at, write_at
from reconciliation.text import byte_size

_BUCKET_ROWS = 2**16  # about
_MOST_BUCKET_BITS = 16
_BYTES_PER_ROW = 26  # with one column of doubles from each table


@dataclass(frozen=True, eq=False)
class _Run:
    """Some rows in order of their buckets, with a file for each column."""

    stem: Path
    starts: Ints  # where each bucket begins, and where the last one ends

    def file(self, column: str) -> str:
        return f"{self.stem}-{column}"

    def read(self, column: str, dtype: Any) -> NDArray[Any]:
        values = batch_array(self.starts[-1], dtype)
        _read(self.file(column), values, 0)
        return values


def join_on_disk(first: Side, second: Side, spill: Path | None, workers: Workers) -> int:
    """Give each table the other's columns, and return the number of keys that both have."""
    names = first.table.name, second.table.name
    rows = max(first.table.rows, second.table.rows)
    rows_at_once = workers.limits.held_hashes // 8
    bits = min((rows // min(_BUCKET_ROWS, rows_at_once)).bit_length(), _MOST_BUCKET_BITS)
    with tempfile.TemporaryDirectory(dir=spill) as folder:
        _check_room(folder, first.table, second.table)
        runs_by_part = []
        for number, side in enumerate((first, second)):
            dealer = _Dealer(side, Path(folder, str(number)), bits, rows_at_once)
            runs_by_part.append(workers.map(f"Hashing {side.table.name}", _Dealer.deal, dealer, side.table.parts()))
        runs = [[run for of_part in by_part for run in of_part] for by_part in runs_by_part]
        step = max((rows_at_once << bits) // rows, 1)
        ranges = [range(start, start + step) for start in range(0, 1 << bits, step)]
        matches = workers.map(f"Matching {' with '.join(names)}", _match, list(zip((first, second), runs)), ranges)
        for side, other, by_part in zip((first, second), (second, first), runs_by_part):
            if other.types:
                workers.map(f"Aligning {other.table.name}", _restore, (side, other), list(enumerate(by_part)))
    return sum(matches)


def _check_room(folder: str, first: PinnedTable, second: PinnedTable) -> None:
    needed, free = _BYTES_PER_ROW * (first.rows + second.rows), locate(folder).free_bytes()
    if needed > free:
        raise Refused(
            f"Matching the rows of {first.name} with those of {second.name} needs about {byte_size(needed)} in "
            f"{Path(folder).parent}, and {byte_size(free)} is free. Make room there, or choose another --out."
        )


@dataclass(frozen=True, eq=False)
class _Dealer:
    side: Side
    stem: Path
    bits: int
    run_rows: int

    def deal(self, part: Part) -> list[_Run]:
        runs: list[_Run] = []
        side, waiting = self.side, list[Sequence[NDArray[Any]]]()
        for batch, columns in zip(side.keyed_batches(part), side.columns(part)):
            waiting.append([self._buckets(batch), side.keys.hashes(batch), *columns])
            if sum(len(buckets) for buckets, *_ in waiting) >= self.run_rows:
                runs.append(self._run(waiting, f"{part.number}-{len(runs)}"))
                waiting = []
        return [*runs, self._run(waiting, f"{part.number}-{len(runs)}")] if waiting else runs

    def _buckets(self, batch: ClassedBatch) -> Ints:
        """A hash of its own picks the bucket, and so adds its bits to the 64 that must be equal for a match."""
        return self.side.keys.hashes(batch, seed=1).astype(np.uint16) & ((1 << self.bits) - 1)

    def _run(self, batches: Sequence[Sequence[NDArray[Any]]], name: str) -> _Run:
        bucket_pieces, *columns = zip(*batches)
        buckets = np.concatenate(bucket_pieces)
        places, starts = _places(buckets, 1 << self.bits)
        run = _Run(Path(f"{self.stem}-{name}"), starts)
        _write(run.file("buckets"), buckets, 0)
        for column, pieces in zip(_column_names(self.side), columns, strict=True):
            _write(run.file(column), _placed(pieces, places), 0)
        return run


def _column_names(side: Side) -> list[str]:
    return ["hashes", *(f"own-{number}" for number in range(len(side.types)))]


def _places(buckets: Ints, count: int) -> tuple[Ints, Ints]:
    """Give each row's place in the order of the buckets, and where those begin."""
    places, sizes = batch_array(len(buckets), np.int32), np.zeros(count, np.int32)
    np.copyto(places, buckets)
    take_places(places, sizes)
    starts = np.append(0, np.cumsum(sizes))
    np.copyto(places, buckets)
    take_places(places, starts[:-1].astype(np.int32))
    return places, starts


class _Buckets:
    """Some buckets of one table, run after run."""

    def __init__(self, side: Side, runs: Sequence[_Run], buckets: range) -> None:
        self.side, self._runs = side, runs
        in_runs = np.array([run.starts[buckets.start : buckets.stop + 1] for run in runs])
        self._firsts, sizes = in_runs[:, 0].tolist(), in_runs[:, -1] - in_runs[:, 0]
        self._ends = np.append(0, np.cumsum(sizes)).tolist()
        self.starts = in_runs - in_runs[:, :1] + np.array(self._ends[:-1])[:, None]

    def read(self, column: str, dtype: Any, spare: int = 0) -> NDArray[Any]:
        values = batch_array(self._ends[-1] + spare, dtype)
        for run, first, start, stop in zip(self._runs, self._firsts, self._ends, self._ends[1:]):
            _read(run.file(column), values[start:stop], first)
        return values

    def write(self, column: str, values: NDArray[Any]) -> None:
        for run, first, start, stop in zip(self._runs, self._firsts, self._ends, self._ends[1:]):
            _write(run.file(column), values[start:stop], first)


def _match(tables: Sequence[tuple[Side, Sequence[_Run]]], buckets: range) -> int:
    first, second = (_Buckets(side, runs, buckets) for side, runs in tables)
    in_second, in_first = join(
        first.read("hashes", np.uint64), first.starts, second.read("hashes", np.uint64), second.starts
    )
    for receiver, giver, places_in_giver in ((first, second, in_second), (second, first, in_first)):
        for number, dtype in enumerate(giver.side.types.values()):
            values = giver.read(f"own-{number}", dtype, spare=1)
            values[-1] = np.nan if dtype.kind == "f" else False
            receiver.write(f"given-{number}", _picked(values, places_in_giver))
    return int(np.count_nonzero(in_second >= 0))


def _restore(sides: tuple[Side, Side], part: tuple[int, Sequence[_Run]]) -> None:
    (side, other), (number, runs) = sides, part

    def in_order_of_rows(run: _Run) -> pa.Table:
        places, _ = _places(run.read("buckets", np.uint16), len(run.starts) - 1)
        given = (run.read(f"given-{column}", dtype) for column, dtype in enumerate(other.types.values()))
        return pa.table([_picked(values, places) for values in given], schema=other.schema)

    write_aligned(side.folder, number, map(in_order_of_rows, runs), other.schema)


def _placed(pieces: Sequence[NDArray[Any]], places: Ints) -> NDArray[Any]:
    """Put the pieces end to end, and then each value in its place."""
    values, start = batch_array(len(places), pieces[0].dtype), 0
    for piece in pieces:
        scatter(_words(values), places[start : start + len(piece)], _words(piece))
        start += len(piece)
    return values


def _picked(values: NDArray[Any], places: Ints) -> NDArray[Any]:
    picked = batch_array(len(places), values.dtype)
    gather_words(_words(picked), _words(values), places)
    return picked


def _words(values: NDArray[Any]) -> Ints:
    return np.ascontiguousarray(values).view(f"u{values.itemsize}")


def _read(path: str, values: NDArray[Any], first: int) -> None:
    file = os.open(path, os.O_RDONLY)
    try:
        read_at(file, values.data, first * values.itemsize)
    finally:
        os.close(file)


def _write(path: str, values: NDArray[Any], first: int) -> None:
    file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        write_at(file, values.data, first * values.itemsize)
    finally:
        os.close(file)
