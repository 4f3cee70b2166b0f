"""Matches the rows of merged tables by their keys, and gives each the numbers of its partners."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.alignment.aligning import align
from reconciliation.data.alignment.row_keys import Spellings
from reconciliation.data.alignment.sides import Side
from reconciliation.data.classes import Classes
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Workspace
from reconciliation.data.merging import CannotMerge
from reconciliation.data.partners import Aligned
from reconciliation.data.rows import RowInputs
from reconciliation.data.spellings import note_respellings, respellings_of
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.merged.labels import labels_in
from reconciliation.model.merged.rows import as_given, given_type, number_columns
from reconciliation.model.merged.spelling import SeriesSpelling
from reconciliation.model.objective.objective import Objective
from reconciliation.remarks import Note
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location


@dataclass(eq=False)
class Matches:
    """What came of matching all groups of merged tables."""

    shared_rows: dict[frozenset[str], int] = field(default_factory=dict)  # by pair of tables
    ragged: list[str] = field(default_factory=list)  # the tables whose keys differ in a period that they share
    labels: dict[str, Mapping[str, pa.Array]] = field(default_factory=dict)  # of those, by column
    whole_columns: dict[str, list[str]] = field(default_factory=dict)  # by table, as are the next
    spellings: dict[str, Spellings] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    @property
    def spelling(self) -> SeriesSpelling:
        return SeriesSpelling(self.whole_columns, self.spellings)

    def usual_spellings(self, tables: Sequence[str]) -> Spellings:
        """Give all that some tables spell otherwise, by column."""
        usual: dict[str, dict[str, str]] = {}
        for table in tables:
            for key, of_column in self.spellings.get(table, {}).items():
                usual.setdefault(key, {}).update(of_column)
        return usual


@dataclass(frozen=True, eq=False)
class _Table:
    pinned: PinnedTable
    classes: Classes
    inputs: RowInputs
    periods: Ints  # of its classes, numbered alike in its group


def match_rows(
    tables: Mapping[str, Classes],
    pinned: Mapping[str, PinnedTable],
    pairings: Sequence[Pairing],
    objective: Objective,
    aligned: Aligned,
    workspace: Workspace,
) -> Matches:
    """Write the aligned columns of all merged tables. Raise CannotMerge if some are not tied one row to one."""
    matches = Matches()
    for names in dict.fromkeys(tuple(table.layout.merged) for table in tables.values() if table.layout.merged):
        periods = _periods([tables[name].coverage for name in names], pairings)
        group = {
            name: _Table(pinned[name], tables[name], objective.row_inputs(tables[name].layout), numbers)
            for name, numbers in zip(names, periods)
        }
        series_columns = tables[names[0]].layout.series_columns
        whole = [key for key in series_columns if all(pa.types.is_signed_integer(pinned[n].types[key]) for n in names)]
        matches.whole_columns |= dict.fromkeys(names, whole)
        have_same_keys = _align_all(group, matches, aligned, workspace)
        if not have_same_keys and _find_spellings(group, matches, workspace):
            have_same_keys = _align_all(group, matches, aligned, workspace)
        if not have_same_keys:
            matches.ragged += names
    return matches


def _find_spellings(group: Mapping[str, _Table], matches: Matches, workspace: Workspace) -> bool:
    """List the tables' labels, and say whether any are only spelt differently. Classes are matched by the same rule."""
    for name, table in group.items():
        every_class = np.ones(len(table.periods), bool)
        matches.labels[name] = labels_in(table.pinned, table.classes.scanner, every_class, workspace).by_column
    first = next(iter(group))
    coverage, respellings = group[first].classes.coverage, {}
    for key in (key for key in coverage.layout.series_columns if key not in matches.whole_columns[first]):
        if usual := respellings_of([matches.labels[name][key] for name in group]):
            respellings[key] = usual
            if not any(key in margin.whole_labels for margin in coverage.margins):  # or the classes have had the note
                matches.notes.append(note_respellings(key, usual))
    matches.spellings |= {name: _of_own_labels(respellings, matches.labels[name]) for name in group}
    return bool(respellings)


def check_classes_match(ties: Sequence[Tie], tables: Mapping[str, Classes], matches: Matches) -> None:
    """Raise CannotMerge unless the classes that two tables share hold just the rows that they share."""
    for tie in (tie for tie in ties if tie.pairing.is_merged and not tie.sides[0].margin):
        counts, in_both = {name: tables[name].counts for name in tie.pairing.tables}, tie.present[0] & tie.present[1]
        first, second = (tie.own_totals(side, counts)[in_both] for side in (0, 1))
        if not np.array_equal(first, second) or first.sum() != matches.shared_rows[frozenset(counts)]:
            raise CannotMerge(tie.pairing.coverages[0].layout.merged)


def _of_own_labels(
    respellings: Mapping[str, Mapping[str, str]], labels: Mapping[str, pa.Array]
) -> dict[str, dict[str, str]]:
    by_column = {
        key: {label: usual[label] for label in labels[key].to_pylist() if label in usual}
        for key, usual in respellings.items()
    }
    return {key: usual for key, usual in by_column.items() if usual}


def _periods(coverages: Sequence[Coverage], pairings: Sequence[Pairing]) -> list[Ints]:
    """Number the periods of each table's classes as their ties see them."""
    names = [coverage.table for coverage in coverages]
    own = [pairing for pairing in pairings if pairing.is_merged and pairing.tables[0] in names]
    is_each_tied = {table for pairing in own for table in pairing.tables} == set(names)
    if not is_each_tied or any(pairing.divisions != own[0].divisions or pairing.is_by_shares for pairing in own):
        raise CannotMerge(names)
    keys = [coverage.entries([], own[0].divisions).keys for coverage in coverages]
    for coverage, in_tie in zip(coverages, keys):
        own_periods = Keys({grain: column.keys for grain, column in coverage.own_times.items()}, coverage.size)
        if own_periods.distinct()[1].size != in_tie.distinct()[1].size:  # the tie adds some up, as hours to days
            raise CannotMerge(names)
    numbers, _ = Keys.joined(keys).distinct()
    return np.split(numbers, np.cumsum([coverage.size for coverage in coverages])[:-1])


def _align_all(group: Mapping[str, _Table], matches: Matches, aligned: Aligned, workspace: Workspace) -> bool:
    """Align each two tables. Say whether they have the same keys in all periods that both have."""
    have_same_keys = True
    for pair in combinations(group.values(), 2):
        sides, expected = [], []
        for table, other in (pair, pair[::-1]):
            sides.append(_side(table, matches.spelling, aligned.of(table.pinned.name, other.pinned.name), workspace))
            expected.append(table.classes.counts[np.isin(table.periods, other.periods)].sum())
        shared = align(sides[0], sides[1], workspace)
        matches.shared_rows[frozenset(table.pinned.name for table in pair)] = shared
        have_same_keys &= shared == max(expected)
    return have_same_keys


def _side(table: _Table, spelling: SeriesSpelling, folder: Location, workspace: Workspace) -> Side:
    layout, inputs = table.classes.layout, table.inputs
    types = {key: given_type(inputs, key, table.pinned.types[key]) for key in number_columns(layout, inputs)}

    def columns(part: Part) -> Iterator[list[NDArray[Any]]]:
        for batch in part.batches(list(types)):
            yield [as_given(layout, inputs, key, batch[key]) for key in types]

    scanner, keys = replace(table.classes.scanner, further=()), spelling.row_keys(layout, table.periods)
    return Side(table.pinned, scanner, keys, workspace.class_cache, types, columns, folder)
