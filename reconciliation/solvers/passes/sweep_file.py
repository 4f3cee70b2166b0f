"""A swept table's rows in a scratch file: each row's numbers and its class in each margin, column by column.

With two margins that takes 4 bytes a row beside the forecast. The system's cache keeps the file in memory if it can.
Only one thread at a time can write to a file, so the blocks are dealt out to several, in which the others' are holes.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints, sums, taken
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._sparse import scatter, take_places
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.workers import Pass, Workers
from reconciliation.errors import NoResult
from reconciliation.model.rows import RowReader
from reconciliation.solvers.passes._sweep import Sweeper
from reconciliation.solvers.passes.blocks import Blocks
from reconciliation.solvers.sweeps.tables import Change
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location
from reconciliation.storage.offsets import write_at

_PIECE_ROWS = 2**14  # that are read at a time, and stay in the second-level cache
_TASKS_A_THREAD = 4


@dataclass(frozen=True, eq=False)
class _Job:
    reader: RowReader
    blocks: Blocks
    class_cache: Location | None


class _SortedPart(NamedTuple):
    """A part's rows in the order of their blocks."""

    arguments: list[Any]  # of their `RowColumns`, with no rows left in the arrays
    columns: list[NDArray[Any]]  # those arrays, then the factors, and then the keys
    starts: Ints


def _sort_part(job: _Job, part: Part) -> _SortedPart | None:
    arguments, batches, counts = [], [], np.zeros(job.blocks.count, np.int32)
    for batch in job.reader.batches(part, job.class_cache):
        block, keys = job.blocks.keys_of(batch)
        place_in_block, arguments = block.copy(), batch.centred().arguments()
        take_places(place_in_block, counts)
        batches.append((block, place_in_block, [*filter(_is_column, arguments), *batch.factors, *keys]))
    if not batches:
        return None
    starts = np.append(0, np.cumsum(counts))
    columns = [batch_array(starts[-1], piece.dtype) for piece in batches[0][2]]
    for block, places, pieces in batches:
        places += taken(starts, block)
        for column, piece in zip(columns, pieces, strict=True):
            words = f"u{column.itemsize}"
            scatter(column.view(words), places, np.ascontiguousarray(piece, column.dtype).view(words))
    return _SortedPart([given[:0].copy() if _is_column(given) else given for given in arguments], columns, starts)


def _is_column(argument: Any) -> bool:
    return isinstance(argument, np.ndarray)


class SweepFile:
    """Write it with `fill`, and then `sweep` it as often as need be."""

    def __init__(
        self, files: Sequence[IO[bytes]], blocks: Blocks, columns: Sequence[Ints], terms: Sequence[tuple[int, int]]
    ) -> None:
        """`columns` has B's columns by margin, class and measure. `terms` are the margins and measures that count."""
        self._blocks, self._terms = blocks, terms
        descriptors = np.array([file.fileno() for file in files], np.int32)
        self._file_of_block = descriptors[np.arange(blocks.count) * len(files) // blocks.count]
        self._arguments: list[Any] = []
        self._types: list[np.dtype[Any]] = []
        self._measures = columns[0].shape[1]
        self._next_row = blocks.row_starts[:-1].copy()  # of each block
        by_slot, slot_starts, slots = [], [], 0
        for margin, measure in terms:
            classes, starts = blocks.classes_by_slot(margin)
            by_slot.append(columns[margin][classes, measure])
            slot_starts.append(slots + starts)
            slots += len(classes)
        self._column_of_slot, self._slot_starts = np.concatenate(by_slot), np.array(slot_starts)
        self._prices, self._sums = np.zeros((2, slots, 2))

    @property
    def _offsets(self) -> Ints:
        """Where each column begins in the file."""
        return np.cumsum([0, *(kind.itemsize for kind in self._types[:-1])]) * self._blocks.row_starts[-1]

    def fill(self, table: PinnedTable, reader: RowReader, class_cache: Location | None, workers: Workers) -> None:
        job = _Job(reader, self._blocks, class_cache)
        with ThreadPoolExecutor(workers.threads) as pool:
            workers.run(Pass(f"Laying out {table.name}", _sort_part, job, table.parts(), partial(self._write, pool)))
        if (self._next_row != self._blocks.row_starts[1:]).any():
            raise NoResult(f"{table.name} has other rows than the constraints were built for. Run again.")

    def _write(self, pool: ThreadPoolExecutor, _: Part, part: _SortedPart | None) -> None:
        if part is None:
            return
        if not self._types:
            self._arguments, self._types = part.arguments, [column.dtype for column in part.columns]
        list(pool.map(partial(self._write_to_file, part), np.unique(self._file_of_block).tolist()))
        self._next_row += np.diff(part.starts)

    def _write_to_file(self, part: _SortedPart, file: int) -> None:
        blocks = np.flatnonzero((self._file_of_block == file) & (np.diff(part.starts) > 0))
        for column, kind, offset in zip(part.columns, self._types, self._offsets, strict=True):
            places = offset + self._next_row[blocks] * kind.itemsize
            for start, stop, place in np.column_stack([part.starts[blocks], part.starts[blocks + 1], places]).tolist():
                write_at(file, column[start:stop].astype(kind, casting="safe", copy=False).data, place)

    def sweep(self, prices: Floats, change: Change | None, smoothing: float, threads: int) -> tuple[Floats, Floats]:
        """Give by column of B the total and the free rows' own variance, or with `change` what the totals fall by.

        Each block has slots of its own, which are added up in order. So any number of threads gives the same bits.
        """
        self._prices[:, 0] = prices[self._column_of_slot]
        self._prices[:, 1] = change.prices[self._column_of_slot] if change else 0
        softness = change.softness if change else 0.0
        tasks = min(_TASKS_A_THREAD * threads, self._blocks.count)
        cuts = np.linspace(0, self._blocks.count, tasks + 1).astype(int).tolist()

        def sweep_blocks(first: int, stop: int) -> None:
            self._sweeper().sweep(first, stop, self._prices, self._sums, change is not None, smoothing, softness)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(sweep_blocks, cuts[:-1], cuts[1:]))
        totals, variances = (sums(self._column_of_slot, by_slot, len(prices)) for by_slot in self._sums.T)
        return totals, variances

    def _sweeper(self) -> Sweeper:
        arguments: list[Any] = [
            np.zeros(_PIECE_ROWS, given.dtype) if _is_column(given) else given for given in self._arguments
        ]
        factors = np.zeros((self._measures - 1, _PIECE_ROWS))
        keys = np.zeros((len(self._blocks.ranks), _PIECE_ROWS), self._types[-1])
        buffers = [*filter(_is_column, arguments), *factors, *keys]
        return Sweeper(
            self._file_of_block,
            buffers,
            self._offsets,
            RowColumns(*arguments),
            factors,
            keys,
            self._terms,
            self._blocks.row_starts,
            self._slot_starts,
        )
