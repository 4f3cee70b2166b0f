"""A second measure, such as p90, in two tables would be tied on as if its numbers were labels."""

import re

import numpy as np

from reconciliation.compute.arrays import sums
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.review.evidence import Evidence, Review
from reconciliation.text import listed

_NUMBER = re.compile(r"\s*-?[0-9]*(?:[.,]([0-9]+))?(?:e[-+]?[0-9]+)?\s*", re.IGNORECASE)


def refuse_measures_as_keys(evidence: Evidence, tie: Tie, review: Review) -> bool:
    """Whether the tie is on one. Fractions that both tables share, such as shoe sizes, are labels."""
    keys = [] if tie.pairing.names_columns or not tie.one_sided.any() else tie.pairing.labels
    measures = [key for key in keys if _holds_fractions(tie, key) and _is_mostly_unshared(evidence, tie, key)]
    if measures:
        names = listed(map(tie.pairing.coverages[0].layout.name_of, measures), 20)
        samples = listed(tie.keys.columns[measures[0]].labels[:3].to_pylist())
        review.refusals.add(
            f"{' and '.join(tie.pairing.tables)} would be tied on `{names}`, which holds numbers that they do not "
            f"share ({samples}). If it is a measure, set `ignore: [{names}]` for both tables, or `band` if it holds "
            "quantiles. If it holds labels, name "
            "it in `by` under `agree`."
        )
    return bool(measures)


def _holds_fractions(tie: Tie, key: str) -> bool:
    found = [_NUMBER.fullmatch(label) for label in tie.keys.columns[key].labels[:1000].to_pylist()]
    return all(found) and any(match and (match[1] or "").strip("0") for match in found)


def _is_mostly_unshared(evidence: Evidence, tie: Tie, key: str) -> bool:
    codes, labels = tie.keys.columns[key]
    is_shared = np.all([sums(codes, present, len(labels)) > 0 for present in tie.present], axis=0)[codes]
    volumes = (abs(tie.own_totals(side, evidence.totals)) for side in (0, 1))
    return all(volume[~is_shared].sum() > volume.sum() / 2 for volume in volumes)
