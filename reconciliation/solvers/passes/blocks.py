"""Cuts a swept table into blocks of rows, each of which touches few classes. Their sums then stay in the cache.

Classes are ranked by the columns that all margins share, such as the week. A block has the rows of a stretch of the
largest margin's classes, such as 500 SKUs in one week. In the other margin it then reaches only that week's stores.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, inverse, taken
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.data.scanner import ClassedBatch

_FEWEST_BLOCKS = 512  # of a large table, so that many cores have work
_MOST_BLOCK_ROWS = 8  # times the least
_ROWS_A_SLOT = 8  # at the least, so that a block's sums cost little beside its rows


@dataclass(frozen=True, eq=False)
class Blocks:
    """The sequences go by margin."""

    leading: int  # the margin by which the rows are cut
    block_of_class: Ints  # of that margin
    row_starts: Ints  # of the blocks, and then the end
    ranks: Sequence[Ints]  # of each class
    firsts: Sequence[Ints]  # the first rank that each block reaches
    stops: Sequence[Ints]

    @staticmethod
    def of(shared: Sequence[Ints], keys: int, counts: Sequence[Floats], least_rows: int) -> "Blocks":
        """`shared` numbers each class's key in the shared columns, of which there are `keys`."""
        leading = int(np.argmax([len(numbers) for numbers in shared]))
        orders, key_starts = zip(*(sort_by_group(numbers, keys) for numbers in shared))
        widest = max(np.diff(starts).max() for margin, starts in enumerate(key_starts) if margin != leading)
        rows_so_far = np.append(0, np.cumsum(counts[leading][orders[leading]])).astype(np.int64)
        rows = np.clip(rows_so_far[-1] // _FEWEST_BLOCKS, least_rows, _MOST_BLOCK_ROWS * least_rows)
        is_first = np.diff(rows_so_far[:-1] // max(rows, _ROWS_A_SLOT * widest), prepend=-1) > 0
        cuts = np.append(np.flatnonzero(is_first), len(is_first))

        key_by_rank = shared[leading][orders[leading]]
        firsts = [starts[key_by_rank[cuts[:-1]]] for starts in key_starts]
        stops = [starts[key_by_rank[cuts[1:] - 1] + 1] for starts in key_starts]
        firsts[leading], stops[leading] = cuts[:-1], cuts[1:]
        ranks = [inverse(order) for order in orders]
        return Blocks(leading, taken(np.cumsum(is_first) - 1, ranks[leading]), rows_so_far[cuts], ranks, firsts, stops)

    @property
    def count(self) -> int:
        return len(self.row_starts) - 1

    @property
    def key_type(self) -> np.dtype[np.integer]:
        """The type that holds any row's place among the classes that its block reaches."""
        most = max((stops - firsts).max() for firsts, stops in zip(self.firsts, self.stops))
        return np.dtype(np.uint16 if most <= 2**16 else np.int32)

    def keys_of(self, batch: ClassedBatch) -> tuple[Ints, list[Ints]]:
        """Give each row's block, and its place there in each margin."""
        owners = [taken(batch.classes, batch.local), *batch.further]
        block, keys = taken(self.block_of_class, owners[self.leading]), []
        for ranks, firsts, owner in zip(self.ranks, self.firsts, owners):
            key = batch_array(len(block), self.key_type)
            keys.append(np.subtract(taken(ranks, owner), taken(firsts, block), out=key, casting="unsafe"))
        return block, keys

    def classes_by_slot(self, margin: int) -> tuple[Ints, Ints]:
        """List the classes that each block reaches, end to end, and say where each block's begin."""
        sizes = self.stops[margin] - self.firsts[margin]
        starts = np.append(0, np.cumsum(sizes, dtype=np.int64))
        ranks = np.arange(starts[-1]) + np.repeat(self.firsts[margin] - starts[:-1], sizes)
        return taken(inverse(self.ranks[margin]), ranks), starts
