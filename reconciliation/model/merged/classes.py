"""Which classes of merged tables hold the same rows.

Sales and finance are both classed by group and week. Rugs in week 10 are then one class in each, with the same rows.
That of sales *leads*, since it comes first, and that of finance is its *copy*. A merged row counts in both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.ties.matching import Tie


@dataclass(frozen=True, eq=False)
class MergedClasses:
    columns: Columns
    lead: Ints  # by class of any table, the first class that it is merged with, which may be itself
    is_zero: Flags  # a table lacks its rows, and that means no demand

    @staticmethod
    def of(ties: Sequence[Tie], columns: Columns) -> "MergedClasses":
        """Merge the classes of each tied key. A third table can be reached by way of a second."""
        ties = [tie for tie in ties if tie.pairing.is_merged]
        lead, is_zero = np.arange(columns.class_count, dtype=np.int32), np.zeros(columns.class_count, bool)
        terms = [[term.take(tie.tied[term.numbers]) for term in tie.sides] for tie in ties]
        before = np.zeros(0, np.int32)
        while not np.array_equal(lead, before):
            before = lead.copy()
            for tie, sides in zip(ties, terms):
                first = np.full(tie.keys.size, columns.class_count, np.int32)
                for term in sides:
                    np.minimum.at(first, term.numbers, lead[columns[term.margin_name]][term.classes])
                for term in sides:
                    lead[columns[term.margin_name]][term.classes] = first[term.numbers]
        for tie, sides in zip(ties, terms):
            for term, other_has_key in zip(sides, tie.present[::-1]):
                is_zero[lead[columns[term.margin_name]][term.classes[~other_has_key[term.numbers]]]] = True
        return MergedClasses(columns, lead, is_zero[lead])

    def equals(self, other: "MergedClasses") -> bool:
        return np.array_equal(self.lead, other.lead) and np.array_equal(self.is_zero, other.is_zero)

    def leads_of(self, margin: str) -> Ints:
        return self.lead[self.columns[margin]]

    def is_copy(self, margin: str) -> Flags:
        """Flag the classes that an earlier table leads."""
        return self.leads_of(margin) < self.columns[margin].start

    def classes_in(self, margin: str, leads: Ints) -> Ints:
        """Give a margin's class for each lead, or -1. Of two that only spell a period differently, give the first."""
        own, class_of_lead = self.leads_of(margin), np.full(len(self.lead), -1, np.int32)
        distinct, firsts = np.unique(own, return_index=True)
        class_of_lead[distinct] = firsts
        return class_of_lead[leads]

    @cached_property
    def _by_column(self) -> tuple[Ints, Flags, Flags]:
        """For each column of B: its lead's, whether it is its table's first with that lead, and if it is a copy."""
        columns = self.columns
        most_measures = max(map(len, columns.measure_names.values()))
        by_class = np.zeros((columns.class_count, most_measures), np.int32)
        lead, stands, is_copy = np.zeros(columns.width, np.int32), *np.zeros((2, columns.width), bool)
        for margin, size in columns.classes.items():
            numbers, leads = columns.numbers(margin), self.leads_of(margin)
            by_class[columns[margin], : numbers.shape[1]] = numbers
            lead[numbers] = by_class[leads, : numbers.shape[1]]
            stands[numbers] = (self.classes_in(margin, leads) == np.arange(size))[:, None]
            is_copy[numbers] = self.is_copy(margin)[:, None]
        return lead, stands, is_copy

    def _to_leads(self, chosen: Flags) -> sp.csr_array:
        """Give a matrix that adds the chosen columns to those of their leads."""
        lead, columns = self._by_column[0], np.flatnonzero(chosen)
        return sp.csr_array((np.ones(len(columns)), (columns, lead[columns])), (len(lead), len(lead)))

    def shared(self, shadow_price: Floats) -> Floats:
        """Give each column the sum of the prices that its rows feel in all tables."""
        lead, stands, _ = self._by_column
        return (shadow_price @ self._to_leads(stands))[lead]

    def felt(self, matrix: sp.csr_array, columns: Ints) -> sp.csr_array:
        """Give the entries that the rows of these columns have in all tables."""
        lead, stands, _ = self._by_column
        return matrix @ self._to_leads(stands)[:, lead[columns]]

    def folded(self, matrix: sp.csr_array) -> sp.csr_array:
        """Move the entries of copies to their leads. The ties between the merged tables then cancel.

        With the columns sales, finance and group, [[1, -1, 0], [0, 1, -1]] becomes [[0, 0, 0], [1, 0, -1]]. A table
        that spells a period in two ways has two classes with one lead. One `stands` for both, and both get the sum.
        """
        _, stands, is_copy = self._by_column
        folded = sp.csr_array(matrix @ (self._to_leads(stands) @ self._to_leads(~is_copy).T))
        folded.eliminate_zeros()
        folded.sort_indices()
        return sp.csr_array(
            (folded.data, folded.indices.astype(np.int32), folded.indptr.astype(np.int32)), folded.shape
        )
