"""From ties and overrides to the rows of B, and to the blocks that describe them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays._sparse import place_entries
from reconciliation.data.measures import Factor
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.derivation import Derivation
from reconciliation.model.constraints.ties.untied import untied_keys
from reconciliation.model.model import TIE_COLUMN
from reconciliation.text import amount


def describe_blocks(derivation: Derivation, totals: Mapping[str, Floats]) -> list[Block]:
    blocks: list[Block] = []

    def add(name: str, tables: list[str], columns: list[str], left: Floats, right: Floats) -> Block:
        start, volume = blocks[-1].stop if blocks else 0, (abs(left).sum() + abs(right).sum()) / 2
        figures = {"totals": [left.sum(), right.sum()], "apart": abs(left - right).sum() / (volume or 1)}
        blocks.append(Block(name=name, tables=tables, columns=columns, start=start, stop=start + len(left), **figures))
        return blocks[-1]

    for tie in derivation.ties:
        tables, tied, layout = tie.pairing.tables, tie.tied, tie.pairing.coverages[0].layout
        left, right = (tie.totals(side, totals)[tied] for side in (0, 1))
        block = add(" = ".join(tables), tables, list(map(layout.name_of, tie.keys.columns)), left, right)
        block.factors = [f"{term.table} {term.factor.in_words()}" for term in tie.sides if term.factor != Factor()]
        block.untied = untied_keys(tie, totals)
        block.filled_from = sorted({fill.table for side in tie.fills for fill in side if tied[fill.numbers].any()})
    for override, term, least, most in derivation.overrides:
        said = term.totals(totals, 1)
        block = add(override.in_words(), [override.table], [], said, np.clip(said, least, most))
        block.at_least, block.at_most = override.at_least, override.at_most
    return blocks


def tie_notes(derivation: Derivation, names: Iterable[str], totals: Mapping[str, Floats]) -> list[str]:
    alone = [table for table in names if not any(table in tie.pairing.tables for tie in derivation.ties)]
    notes = [f"No tie includes {', '.join(alone)}."] if alone else []
    for tie in derivation.ties:
        tables, tied = tie.pairing.tables, tie.tied
        for table, fill in ((table, fill) for table, fills in zip(tables, tie.fills) for fill in fills):
            if tied[fill.numbers].any():
                size = amount(fill.totals(totals, len(tied))[tied].sum())
                notes.append(f"In {' = '.join(tables)}, {size} of {fill.table} fill in for rows that {table} lacks.")
    return notes


def assemble(
    derivation: Derivation, blocks: list[Block], sizes: Mapping[str, int]
) -> tuple[sp.csr_array, Floats, pa.Table]:
    """B, b and each constraint's key. `sizes` has each measure's number of classes."""
    offsets = dict(zip(sizes, np.cumsum([0, *sizes.values()])))
    terms, rhs = [], [np.zeros(0)]
    for block, (own, targets) in zip(blocks, derivation.blocks()):
        terms += [
            (slice(block.start, block.stop), term) for term in sorted(own, key=lambda term: offsets[term.measure])
        ]
        rhs.append(targets)
    starts = np.zeros(sum(map(len, rhs)) + 1, np.int64)
    for rows, term in terms:
        starts[1:][rows] += np.bincount(term.numbers, minlength=rows.stop - rows.start)
    np.cumsum(starts, out=starts)
    next_place, classes, values = starts.copy(), np.empty(starts[-1], np.int32), np.empty(starts[-1])
    for rows, term in terms:
        place_entries(
            next_place[rows], term.numbers, term.classes, offsets[term.measure], term.entries, classes, values
        )
    matrix = sp.csr_array((values, classes, starts.astype(np.int32)), (len(starts) - 1, sum(sizes.values())))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()  # the same rows can fill in on both sides
    return matrix, np.concatenate(rhs), _keys(derivation, blocks)


def _keys(derivation: Derivation, blocks: list[Block]) -> pa.Table:
    labels = [tie.named_keys(np.flatnonzero(tie.tied)).to_arrow() for tie in derivation.ties]
    tables = [pa.table({TIE_COLUMN: pa.array([], pa.string()).dictionary_encode()})]
    for block, columns in zip(blocks, labels + [{}] * len(derivation.overrides)):
        names = pa.DictionaryArray.from_arrays(np.zeros(block.stop - block.start, np.int32), [block.name])
        tables.append(pa.table({TIE_COLUMN: names, **columns}))
    return pa.concat_tables(tables, promote_options="default").unify_dictionaries().combine_chunks()
