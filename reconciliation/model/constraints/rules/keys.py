"""Says for which keys a rule holds, and describes the others.

Stock and supply run from January to March, and supply lacks the SKU b. A balance by SKU and month has these keys:

    key           state
    a, January    left out, since there is no stock of December
    a, February   holds
    b, February   unmatched: `unmatched` decides, as in a tie
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import KeyIndex, Keys, positions
from reconciliation.model.constraints.rules.terms import PlacedTerm
from reconciliation.model.constraints.ties.untied import near_misses
from reconciliation.plan import GRAINS
from reconciliation.remarks import Note, Refusal, Remark
from reconciliation.text import counted, listed, sample_keys


@dataclass(frozen=True, eq=False)
class RuleKeys:
    """Every key that any term has. Flags go by key."""

    terms: Sequence[PlacedTerm]
    keys: Keys
    numbers: Sequence[Ints]  # by term, the key of each of its entries
    unmatched: str

    @staticmethod
    def of(terms: Sequence[PlacedTerm], unmatched: str) -> "RuleKeys":
        numbers, keys = Keys.joined([term.entries.keys for term in terms]).distinct()
        places, keys = keys.sorted()
        ends = np.cumsum([term.entries.keys.size for term in terms])
        return RuleKeys(terms, keys, np.split(places[numbers], ends[:-1]), unmatched)

    def _flagged(self, numbers: Ints) -> Flags:
        return np.bincount(numbers, minlength=self.keys.size) > 0

    @cached_property
    def _present(self) -> list[Flags]:
        """By term: its table has the key. If only its `where` leaves no row there, the term is zero."""
        return list(map(self._flagged, self.numbers))

    @cached_property
    def _asked(self) -> Flags:
        """Some term has rows for the key. A lag alone makes none, as it would for the month after a SKU's last."""
        has_own_period = not all(placed.term.lag for placed in self.terms)
        chosen = [number for number, placed in enumerate(self.terms) if not (placed.term.lag and has_own_period)]
        return self._flagged(np.concatenate([self.numbers[n][self.terms[n].selected > 0] for n in chosen]))

    @property
    def _grain(self) -> str | None:
        return next((key for key in self.keys.columns if key in GRAINS), None)

    def _is_covered(self, placed: PlacedTerm) -> Flags:
        if self._grain is None:
            return np.ones(self.keys.size, bool)
        codes, labels = self.keys.columns[self._grain]
        return (positions(labels, pa.array(sorted(placed.covered or ()), pa.string())) >= 0)[codes]

    def _lacking(self) -> Iterator[tuple[PlacedTerm, str, Flags]]:
        """Give the keys that each term is the first to lack, and why: `horizon`, `lag`, `gaps` or `unmatched`."""
        left, unlagged = self._asked.copy(), [pair for pair in zip(self.terms, self._present) if not pair[0].term.lag]
        lacks = [(placed, "horizon", ~self._is_covered(placed)) for placed, _ in unlagged]
        for placed, present in zip(self.terms, self._present):
            if placed.term.lag:
                lacks.append((placed, "lag", ~(present & self._is_covered(placed))))
        for placed in self.terms:
            for keys_with_gaps in (keys for keys in placed.with_gaps if keys.size):
                numbers = KeyIndex(self.keys).find(keys_with_gaps)
                lacks.append((placed, "gaps", self._flagged(numbers[numbers >= 0])))
        lacks += [(placed, "unmatched", ~present) for placed, present in unlagged]
        for placed, reason, keys in lacks:
            if (keys & left).any():
                yield placed, reason, keys & left
                left &= ~keys

    @cached_property
    def holds(self) -> Flags:
        holds = self._asked.copy()
        for _, reason, keys in self._lacking():
            if reason != "unmatched" or self.unmatched != "zero":
                holds &= ~keys
        return holds

    def named(self, chosen: Ints) -> Keys:
        """Give some keys, with their columns as users spell them."""
        layout, keys = self.terms[0].coverage.layout, self.keys.take(chosen)
        return Keys({layout.name_of(key): column for key, column in keys.columns.items()}, keys.size)

    def remarks(self, name: str) -> Iterator[Remark]:
        for placed, reason, keys in self._lacking():
            table, count = placed.term.table, int(keys.sum())
            samples = self.named(np.flatnonzero(keys)[:3])
            examples = f"{counted(count, 'key')}: {sample_keys(samples.records(range(samples.size)), count)}"
            if reason == "horizon":
                yield Note(f"The {name} leaves out {examples}. {table} does not cover their {self._grain} in full.")
            elif reason == "lag":
                when = "before" if placed.term.lag > 0 else "after"
                yield Note(
                    f"The {name} leaves out {examples}. {table} has no whole {self._grain} {when} for its `lag`."
                )
            elif reason == "unmatched":  # gaps in the sales have a warning of their own
                yield self._on_unmatched(f"In the {name}, {table} lacks {examples}.", placed, keys)

    def _on_unmatched(self, finding: str, placed: PlacedTerm, keys: Flags) -> Remark:
        misses = []
        for key, column in self.keys.columns.items():
            own = placed.entries.keys.columns[key].used_labels().to_pylist()
            wanted = column.take(np.flatnonzero(keys)).used_labels().to_pylist()
            misses += near_misses(sorted(set(wanted).difference(own)), wanted, own)
        if misses:
            return Refusal(
                f"{finding}\nThese are nearly the same: {listed(misses, 3)}. Spell them alike in all tables."
            )
        if self.unmatched == "refuse":
            return Refusal(
                f"{finding}\nAdd the rows, or set `unmatched: skip` in the rule to leave those keys out, or "
                "`unmatched: zero` if absent rows mean zero."
            )
        return Note(f"{finding} They are {'left out' if self.unmatched == 'skip' else 'taken as zero there'}.")
