"""Finds one spelling for labels that tables spell a little differently.

If one table has `Rugs` and the next has `RUGS`, both are tied as `Rugs`. If either has both, they stay two labels.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import pyarrow as pa

from reconciliation.compute.arrays.keys import Coded
from reconciliation.data.coverage import Coverage
from reconciliation.remarks import Note
from reconciliation.text import fold, fractions_are_codes, listed, matched


def unify_spellings(coverages: Mapping[str, Coverage]) -> tuple[dict[str, Coverage], list[Note]]:
    """Match labels that differ only by case, spacing, accent form or a `.0`, unless some table tells them apart."""
    unified = dict(coverages)
    notes = []
    every_margin = [margin for coverage in coverages.values() for margin in coverage.margins]
    for key in dict.fromkeys(key for margin in every_margin for key in margin.labels):
        by_table = (_labels_to_match(coverage, key) for coverage in coverages.values())
        respellings = respellings_of([labels for labels in by_table if labels is not None])
        if not respellings:
            continue
        unified = {name: coverage.relabelled(key, partial(respelt, respellings)) for name, coverage in unified.items()}
        if any(key in margin.whole_labels for margin in every_margin):  # or else matching the rows makes the note
            notes.append(note_respellings(key, respellings))
    return unified, notes


def _labels_to_match(coverage: Coverage, key: str) -> pa.Array | None:
    """Merged tables are also tied on the labels that overrides name, which must be matched as their rows are."""
    margin = coverage.margin_for([key], has_periods=False)
    if key in margin.whole_labels:
        return margin.labels[key].labels
    naming = [margin for margin in coverage.margins if coverage.layout.merged and key in margin.layout.named_labels]
    return pa.concat_arrays([margin.labels[key].labels for margin in naming]).unique() if naming else None


def note_respellings(key: str, respellings: Mapping[str, str]) -> Note:
    pairs = listed((f"{label!r} with {usual!r}" for label, usual in respellings.items()), 3)
    return Note(f"In `{key}`, labels were matched despite case, spacing, accent form or a `.0`: {pairs}.")


def respelt(respellings: Mapping[str, str], column: Coded) -> Coded:
    return column.relabelled([respellings.get(label, label) for label in column.labels.to_pylist()])


def respellings_of(labels_by_table: Sequence[pa.Array]) -> dict[str, str]:
    """Give each label that must change its spelling in the first table that has it."""
    if len(labels_by_table) < 2:
        return {}
    if len(pa.concat_arrays(labels_by_table).unique()) == max(map(len, labels_by_table)):
        return {}  # one table has every label, so it tells any two of them apart
    variants: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
    for table, labels in enumerate(labels_by_table):
        texts = labels.to_pylist()
        form = fold if fractions_are_codes(texts) else matched
        for label in texts:
            variants[form(label)].append((table, label))
    respellings = {}
    for alike in variants.values():
        tables = {table for table, _ in alike}
        if len(tables) < len(alike):
            continue  # some table has two of them
        _, usual = alike[0]
        for _, label in alike:
            if label != usual:
                respellings[label] = usual
    return respellings
