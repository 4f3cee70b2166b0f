"""Matches the rows of merged tables by their keys, and gives each the numbers of its partners."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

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
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.merged.labels import labels_in
from reconciliation.model.merged.rows import as_given, given_type, number_columns
from reconciliation.model.merged.spelling import SeriesSpelling
from reconciliation.model.objective.objective import Objective
from reconciliation.remarks import Note
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location


class Matches(NamedTuple):
    """What came of matching all groups of merged tables."""

    spelling: SeriesSpelling
    labels: Mapping[str, Mapping[str, pa.Array]]  # by column, of the tables that differ in a period which they share
    notes: Sequence[Note]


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
    whole_columns, spellings = dict[str, list[str]](), dict[str, Spellings]()
    labels, notes = dict[str, Mapping[str, pa.Array]](), list[Note]()
    for names in dict.fromkeys(tuple(table.layout.merged) for table in tables.values() if table.layout.merged):
        periods = _periods([tables[name].coverage for name in names], pairings)
        group = {
            name: _Table(pinned[name], tables[name], objective.row_inputs(tables[name].layout), numbers)
            for name, numbers in zip(names, periods)
        }
        series_columns = tables[names[0]].layout.series_columns
        whole = [key for key in series_columns if all(pa.types.is_signed_integer(pinned[n].types[key]) for n in names)]
        whole_columns |= dict.fromkeys(names, whole)
        if _align_all(group, SeriesSpelling(whole_columns), aligned, workspace):
            continue
        for name, table in group.items():
            every_class = np.ones(len(table.periods), bool)
            labels[name] = labels_in(table.pinned, table.classes.scanner, every_class, workspace).by_column
        respellings = {
            key: respellings_of([labels[name][key] for name in names]) for key in series_columns if key not in whole
        }
        if any(respellings.values()):
            spellings |= {name: _of_own_labels(respellings, labels[name]) for name in names}
            notes += [note_respellings(key, usual) for key, usual in respellings.items() if usual]
            if _align_all(group, SeriesSpelling(whole_columns, spellings), aligned, workspace):
                labels = {name: of_table for name, of_table in labels.items() if name not in names}
    return Matches(SeriesSpelling(whole_columns, spellings), labels, notes)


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


def _align_all(group: Mapping[str, _Table], spelling: SeriesSpelling, aligned: Aligned, workspace: Workspace) -> bool:
    """Align each two tables. Say whether they have the same keys in all periods that both have."""
    have_same_keys = True
    for pair in combinations(group.values(), 2):
        sides, expected = [], []
        for table, other in (pair, pair[::-1]):
            sides.append(_side(table, spelling, aligned.of(table.pinned.name, other.pinned.name), workspace))
            expected.append(table.classes.counts[np.isin(table.periods, other.periods)].sum())
        have_same_keys &= align(sides[0], sides[1], workspace) == max(expected)
    return have_same_keys


def _side(table: _Table, spelling: SeriesSpelling, folder: Location, workspace: Workspace) -> Side:
    layout, inputs = table.classes.layout, table.inputs
    types = {key: given_type(inputs, key, table.pinned.types[key]) for key in number_columns(layout, inputs)}

    def columns(part: Part) -> Iterator[list[NDArray[Any]]]:
        for batch in part.batches(list(types)):
            yield [as_given(layout, inputs, key, batch[key]) for key in types]

    scanner, keys = replace(table.classes.scanner, further=()), spelling.row_keys(layout, table.periods)
    return Side(table.pinned, scanner, keys, workspace.class_cache, types, columns, folder)
