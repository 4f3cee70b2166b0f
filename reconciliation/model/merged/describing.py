"""Describes the tie of merged tables by their rows, for people to read. The tie itself knows only their classes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.data.classes import Classes
from reconciliation.data.inputs import Workspace
from reconciliation.data.partners import partner_key
from reconciliation.data.rows import floats
from reconciliation.data.scanner import Scanner
from reconciliation.model.constraints.blocks import Block, Untied
from reconciliation.model.constraints.sets import ConstraintSet
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import TieSet
from reconciliation.model.constraints.ties.untied import keys_by_reason, near_misses, refuse_near_misses
from reconciliation.model.merged.labels import labels_in
from reconciliation.model.merged.matching import Matches
from reconciliation.remarks import Refusal
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.text import listed, sample_keys, shown


def by_rows(
    sets: Sequence[ConstraintSet],
    blocks: Sequence[Block],
    tables: Mapping[str, Classes],
    pinned: Mapping[str, PinnedTable],
    matches: Matches,
    workspace: Workspace,
) -> tuple[list[Block], list[Refusal]]:
    """Put rows in the place of classes in the blocks of merged tables, and refuse labels that are nearly the same."""
    describer, described = _Describer(tables, pinned, matches, workspace), []
    for constraint_set, block in zip(sets, blocks):
        if isinstance(constraint_set, TieSet) and constraint_set.tie.pairing.is_merged:
            block = describer.described(constraint_set.tie, block)
        described.append(block)
    return described, describer.refusals


class _Describer:
    def __init__(
        self, tables: Mapping[str, Classes], pinned: Mapping[str, PinnedTable], matches: Matches, workspace: Workspace
    ) -> None:
        self._tables, self._pinned, self._matches, self._workspace = tables, pinned, matches, workspace
        self.refusals: list[Refusal] = []

    def described(self, tie: Tie, block: Block) -> Block:
        if tie.sides[0].margin:  # the tie of the first margins has said it all
            return block.model_copy(update={"is_merged": True, "untied": []})
        layout = tie.pairing.coverages[0].layout
        rows = {
            "is_merged": True,
            "merged_rows": self._rows(tie, 0, tie.tied) + self._rows(tie, 1, tie.tied & ~tie.present[0]),
            "merged_on": list(map(layout.name_of, layout.dimensions)),
            "apart": self._apart(tie),
            "untied": [self._by_rows(tie, untied) for untied in block.untied],
        }
        return block.model_copy(update=rows)

    def _apart(self, tie: Tie) -> float:
        """Give the `disagreement` of the rows that both tables have."""
        first, second = (self._tables[table] for table in tie.pairing.tables)
        job = first.scanner, partner_key(second.layout.table, second.layout.value)
        label, parts = f"Comparing {tie.pairing.name}", self._pinned[first.layout.table].parts()
        differences, volumes = np.sum(self._workspace.workers.map(label, _compare_part, job, parts), axis=0)
        return float(differences / (volumes / 2 or 1))

    def _classes(self, tie: Tie, side: int, keys: Flags) -> Flags:
        term = tie.sides[side]
        classes = np.zeros(self._tables[term.table].keys.size, bool)
        classes[term.classes] = keys[term.numbers]
        return classes

    def _rows(self, tie: Tie, side: int, keys: Flags) -> int:
        return int(self._tables[tie.sides[side].table].counts[self._classes(tie, side, keys)].sum())

    def _by_rows(self, tie: Tie, untied: Untied) -> Untied:
        side = tie.pairing.tables.index(untied.table)
        keys = keys_by_reason(tie)[untied.reason]
        untied = untied.model_copy(update={"keys": self._rows(tie, side, keys)})
        if untied.reason == "horizon" or untied.table not in self._matches.ragged:
            return untied
        table, misses = self._tables[untied.table], []
        unmatched = labels_in(
            self._pinned[untied.table], table.scanner, self._classes(tie, side, keys), self._workspace
        )
        examples = []
        for key, labels in unmatched.by_column.items():
            own, others = (
                self._usual(name, key, self._matches.labels[name][key]) for name in (untied.table, untied.other)
            )
            labels = self._usual(untied.table, key, labels)
            if lacked := sorted(labels.filter(pc.invert(pc.is_in(labels, others))).to_pylist()):
                examples.append(f"`{table.layout.name_of(key)}` {listed(map(shown, lacked))}")
                misses += near_misses(lacked, own.to_pylist(), others.to_pylist())
        untied = untied.model_copy(update={"examples": [*examples, sample_keys(unmatched.samples, untied.keys)][0]})
        if misses:
            self.refusals.append(refuse_near_misses(untied, misses))
        return untied

    def _usual(self, table: str, key: str, labels: pa.Array) -> pa.Array:
        usual = self._matches.spelling.spellings.get(table, {}).get(key)
        return pa.array([usual.get(label, label) for label in labels.to_pylist()], pa.string()) if usual else labels


def _compare_part(job: tuple[Scanner, str], part: Part) -> Floats:
    """Add up the differences of the shared rows, and the sizes of both."""
    (scanner, theirs), sums = job, np.zeros(2)
    for batch in scanner.batches(part, [scanner.layout.value, theirs]):
        own, other = floats(batch[scanner.layout.value]), floats(batch[theirs])
        is_shared = ~np.isnan(other)
        if not is_shared.all():
            own, other = own[is_shared], other[is_shared]
        sums += abs(own - other).sum(), abs(own).sum() + abs(other).sum()
    return sums
