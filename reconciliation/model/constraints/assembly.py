"""From sets of constraints to the matrix B."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays._sparse import place_entries
from reconciliation.compute.arrays.caps import Caps
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.blocks import Block, Ends
from reconciliation.model.constraints.sets import ConstraintSet
from reconciliation.text import amount, key_text

SET_COLUMN = "#tie"  # among the constraints' keys, the name of the set


class Sides(NamedTuple):
    """For some constraints: what each side came to in the teams' numbers, and what both come to now."""

    first: Floats
    second: Floats
    reconciled: Floats


@dataclass(frozen=True, eq=False)
class Constraints:
    """A constraint is a row of B. It must come to its element of `rhs`, unless it is among the `ranges`."""

    blocks: Sequence[Block]
    matrix: sp.csr_array  # B
    rhs: Floats  # `equals`, or else 0, less the constant
    keys: pa.Table  # one row for each constraint

    @property
    def ranges(self) -> Caps:
        return ranges_of([(block.rows, block.ends) for block in self.blocks], self.rhs)

    def block_of(self, constraint: int) -> Block:
        return next(block for block in self.blocks if block.start <= constraint < block.stop)

    def key_of(self, constraint: int) -> dict[str, str]:
        return {column: self.keys[column][constraint].as_py() for column in self.block_of(constraint).columns}

    def describe(self, constraint: int) -> str:
        """Name one constraint, as in `sku = family for family=Audio, month=2027-03 (420 sold already)`."""
        block = self.block_of(constraint)
        key = (
            f" for {key_text(self.key_of(constraint))}"
            if block.is_keyed and (block.columns or not block.is_rule)
            else ""
        )
        constant = (block.equals or 0) - self.rhs[constraint]
        sold = " (with the sales so far)" if block.is_rule else f" ({amount(abs(constant))} sold already)"
        return block.name + key + (sold if constant else "")

    def sides(self, block: Block, rows: slice, base: Floats, reconciled: Floats) -> Sides:
        """Sum each side of some of a block's constraints, from totals by column. A constant counts on its side."""
        matrix, rhs = self.matrix[rows], self.rhs[rows]
        plus, constant = matrix.maximum(0), np.maximum((block.equals or 0) - rhs, 0)
        first = plus @ base + constant
        return Sides(first, first - matrix @ base + rhs, plus @ reconciled + constant)


def right_hand_side(sets: Sequence[ConstraintSet]) -> Floats:
    """Give that of all sets, end to end. Zeros that are never written take no memory."""
    by_set = [(constraint_set.ends.equals or 0.0) - constraint_set.constant() for constraint_set in sets]
    rhs, start = np.zeros(sum(map(len, by_set))), 0
    for of_set in by_set:
        if of_set.any():
            rhs[start : start + len(of_set)] = of_set
        start += len(of_set)
    return rhs


def ranges_of(sets: Sequence[tuple[slice, Ends]], rhs: Floats) -> Caps:
    """List the constraints that hold a sum between two ends, with their constants taken off those ends."""
    constraints, lower, upper = [np.zeros(0, int)], [np.zeros(0)], [np.zeros(0)]
    for rows, ends in sets:
        if ends.is_range:
            constraints.append(np.arange(rows.start, rows.stop))
            lower.append(ends.lower + rhs[rows])
            upper.append(ends.upper + rhs[rows])
    return Caps(np.concatenate(constraints), np.concatenate(lower), np.concatenate(upper))


def place_blocks(sets: Sequence[ConstraintSet], totals: Mapping[str, Floats]) -> list[Block]:
    """Describe each set, and give it its rows of B."""
    blocks, start = [], 0
    for constraint_set in sets:
        stop = start + len(constraint_set.constant())
        place = {"start": start, "stop": stop, **constraint_set.ends._asdict()}
        blocks.append(constraint_set.block(totals).model_copy(update=place))
        start = stop
    return blocks


def assemble(sets: Sequence[ConstraintSet], blocks: Sequence[Block], columns: Columns) -> Constraints:
    """Build B, where each of the `blocks` has placed its set."""
    return Constraints(blocks, _matrix(sets, blocks, columns), right_hand_side(sets), _keys(sets, blocks))


def _matrix(sets: Sequence[ConstraintSet], blocks: Sequence[Block], columns: Columns) -> sp.csr_array:
    """Count each row's entries and then place them. Terms go in the order of their columns, which spares a sort."""
    placed = []
    for constraint_set, block in zip(sets, blocks):
        terms = sorted(constraint_set.terms(), key=lambda term: columns[term.measure].start)
        placed += [(block, term) for term in terms]
    height = sum(block.size for block in blocks)
    starts = np.zeros(height + 1, np.int64)
    for block, term in placed:
        starts[1:][block.rows] += np.bincount(term.numbers, minlength=block.size)
    np.cumsum(starts, out=starts)
    next_place, indices, entries = starts.copy(), np.empty(starts[-1], np.int32), np.empty(starts[-1])
    for block, term in placed:
        offset = columns[term.measure].start
        place_entries(next_place[block.rows], term.numbers, term.classes, offset, term.entries, indices, entries)
    matrix = sp.csr_array((entries, indices, starts.astype(np.int32)), (height, columns.width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()  # the same rows can count on both sides
    return matrix


def _keys(sets: Sequence[ConstraintSet], blocks: Sequence[Block]) -> pa.Table:
    tables = [pa.table({SET_COLUMN: pa.array([], pa.string()).dictionary_encode()})]
    for constraint_set, block in zip(sets, blocks):
        names = pa.DictionaryArray.from_arrays(np.zeros(block.size, np.int32), [block.name])
        tables.append(pa.table({SET_COLUMN: names, **constraint_set.keys().to_arrow()}))
    return pa.concat_tables(tables, promote_options="default").unify_dictionaries().combine_chunks()
