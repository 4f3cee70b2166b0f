"""One spelling for labels that tables spell a little differently."""

from collections import defaultdict
from collections.abc import Sequence

import pyarrow as pa

from reconciliation.data.coverage import Coverage
from reconciliation.text import listed, matched


def unify_spellings(coverages: Sequence[Coverage]) -> list[str]:
    """Match labels that differ only by case, spacing, accent form or a `.0`, unless some table tells them apart."""
    notes = []
    for key in dict.fromkeys(key for coverage in coverages for key in coverage.labels):
        holders = [
            coverage for coverage in coverages if key in coverage.labels and key not in coverage.layout.named_labels
        ]
        label_sets = [coverage.labels[key].labels for coverage in holders]
        if len(holders) < 2 or len(pa.concat_arrays(label_sets).unique()) == max(map(len, label_sets)):
            continue
        spellings: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
        for number, labels in enumerate(label_sets):
            for label in labels.to_pylist():
                spellings[matched(label)].append((number, label))
        usual = {
            label: found[0][1]
            for found in spellings.values()
            if len({number for number, _ in found}) == len(found)
            for _, label in found
            if label != found[0][1]
        }
        for coverage in holders if usual else ():
            column = coverage.labels[key]
            coverage.labels[key] = column.relabelled([usual.get(label, label) for label in column.labels.to_pylist()])
        if usual:
            pairs = listed((f"{label!r} with {match!r}" for label, match in usual.items()), 3)
            notes.append(f"In `{key}`, labels were matched despite case, spacing, accent form or a `.0`: {pairs}.")
    return notes
