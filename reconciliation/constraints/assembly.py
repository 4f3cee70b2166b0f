"""From ties and overrides to the rows of B."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation import limits
from reconciliation.arrays import Floats
from reconciliation.arrays.keys import Keys
from reconciliation.constraints.blocks import Block
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.implied import implied, plainly_implied
from reconciliation.constraints.model import TIE_COLUMN
from reconciliation.constraints.overrides import describe, override_shares
from reconciliation.constraints.ties import Tie, match, pairings
from reconciliation.constraints.trees import order_tree
from reconciliation.constraints.untied import untied_keys
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import Plan
from reconciliation.text import amount

_SUSPICIOUS_RATIO = 3


class Assembly:
    def __init__(
        self, totals: Mapping[str, Floats], counts: Mapping[str, Floats], notes: list[str], refusals: Refusals
    ) -> None:
        """`totals` and `counts` have each table's base values and rows, by class."""
        self._totals, self._counts, self._notes, self._refusals = totals, counts, notes, refusals
        ends = np.cumsum([0, *map(len, totals.values())])
        self._offsets, self._classes = dict(zip(totals, ends)), int(ends[-1])
        self.blocks: list[Block] = []
        self._entries: list[tuple[Any, Any, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._rhs: list[Floats] = [np.zeros(0)]
        self._keys = [pa.table({TIE_COLUMN: pa.array([], pa.string()).dictionary_encode()})]

    @property
    def _size(self) -> int:
        return self.blocks[-1].stop if self.blocks else 0

    def add_ties(self, plan: Plan, coverages: Mapping[str, Coverage]) -> None:
        kept: list[Tie] = []
        for pairing in pairings(plan, coverages, self._notes):
            if plan.agree is None and plainly_implied(pairing, kept):
                continue
            with self._refusals.gathered():
                tie = match(pairing)
                if plan.agree is not None or not implied(tie, kept):
                    self._add_tie(tie)
                    kept.append(tie)
        if alone := [name for name in coverages if not any(name in tie.pairing.tables for tie in kept)]:
            self._notes.append(f"No tie includes {', '.join(alone)}.")
        if plan.is_tree_weighting:
            order_tree(plan.weighting, kept, self.blocks, self._counts)

    def _add_tie(self, tie: Tie) -> None:
        tables, tied = tie.pairing.tables, tie.tied
        if self._size + tied.sum() > limits.CONSTRAINTS:
            raise Refused(
                f"Tying {' and '.join(tables)} takes the plan past the limit of {limits.CONSTRAINTS:,} constraints. "
                "Tie them on fewer columns with `agree` and `by`."
            )
        row_of = np.cumsum(tied) - 1 + self._size
        for side, sign in enumerate((1, -1)):
            entries, used = tie.sides[side], tied[tie.numbers[side]]
            classes = entries.classes[used] + self._offsets[tables[side]]
            self._entries.append((row_of[tie.numbers[side][used]], classes, sign * entries.shares[used]))
        keys = tie.keys.take(np.flatnonzero(tied))
        keys = Keys(
            {tie.pairing.coverages[0].layout.name_of(key): column for key, column in keys.columns.items()}, keys.size
        )
        left, right = (tie.totals(side, self._totals[tables[side]])[tied] for side in (0, 1))
        block = self._add_block(" = ".join(tables), tables, keys, left, right, np.zeros(keys.size))
        block.untied = untied_keys(tie, self._totals, self._refusals)
        smaller, larger = sorted(map(abs, block.totals))
        if not keys.size:
            self._notes.append(f"{' and '.join(tables)} have no key in common, so nothing ties them.")
        elif larger > _SUSPICIOUS_RATIO * smaller:
            first, second = (f"{table} totals {amount(total)}" for table, total in zip(tables, block.totals))
            self._notes.append(f"{first} where {second}. Check that both use the same unit.")

    def add_overrides(self, plan: Plan, snapshot: dt.date | None, coverages: Mapping[str, Coverage]) -> None:
        for override in plan.overrides:
            if not override.applies(snapshot):
                self._notes.append(f"The {describe(override)} is not dated for this snapshot, and was skipped.")
                continue
            with self._refusals.gathered():
                if (shares := override_shares(override, plan, coverages[override.table], self._notes)) is not None:
                    classes = np.flatnonzero(shares)
                    rows = np.full(len(classes), self._size)
                    self._entries.append((rows, classes + self._offsets[override.table], shares[classes]))
                    base, total = np.array([(shares * self._totals[override.table]).sum()]), np.array([override.total])
                    self._add_block(describe(override), [override.table], Keys({}, 1), base, total, total)

    def _add_block(self, name: str, tables: list[str], keys: Keys, left: Floats, right: Floats, rhs: Floats) -> Block:
        volume = (abs(left).sum() + abs(right).sum()) / 2
        block = Block(
            name=name,
            tables=tables,
            columns=list(keys.columns),
            start=self._size,
            stop=self._size + keys.size,
            totals=[left.sum(), right.sum()],
            apart=abs(left - right).sum() / (volume or 1),
        )
        self.blocks.append(block)
        self._rhs.append(rhs)
        names = pa.DictionaryArray.from_arrays(np.zeros(keys.size, np.int32), [name])
        self._keys.append(pa.table({TIE_COLUMN: names, **keys.to_arrow()}))
        return block

    def result(self) -> tuple[sp.csr_array, Floats, pa.Table]:
        rows, classes, values = map(np.concatenate, zip(*self._entries))
        matrix = sp.csr_array((values, (rows.astype(np.int32), classes.astype(np.int32))), (self._size, self._classes))
        keys = pa.concat_tables(self._keys, promote_options="default").unify_dictionaries().combine_chunks()
        return matrix, np.concatenate(self._rhs), keys
