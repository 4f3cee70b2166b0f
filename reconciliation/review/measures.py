"""A second measure, such as p90, in two tables would be tied on as if its numbers were labels."""

import re
from collections.abc import Iterator

from reconciliation.compute.arrays import sums
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.remarks import Refusal
from reconciliation.review.evidence import Evidence
from reconciliation.text import listed

_NUMBER = re.compile(r"\s*-?[0-9]*(?:[.,](?P<decimals>[0-9]+))?(?:e[-+]?[0-9]+)?\s*", re.IGNORECASE)
_LABELS_READ = 1000


def check_measures_as_keys(evidence: Evidence, tie: Tie) -> Iterator[Refusal]:
    """Refuse a tie on fractions that its tables do not share. Shared ones, such as shoe sizes, are labels."""
    if tie.pairing.names_columns or not tie.one_sided.any():
        return
    measures = [
        key for key in tie.pairing.labels if _holds_fractions(tie, key) and _is_mostly_unshared(evidence, tie, key)
    ]
    if not measures:
        return
    names = listed(map(tie.pairing.coverages[0].layout.name_of, measures), 20)
    samples = listed(tie.keys.columns[measures[0]].labels[:3].to_pylist())
    yield Refusal(
        f"{' and '.join(tie.pairing.tables)} would be tied on `{names}`, which holds numbers that they do not "
        f"share ({samples}). If it is a measure, set `ignore: [{names}]` for both tables, or `band` if it holds "
        "quantiles. If it holds labels, name it in `by` under `agree`."
    )


def _holds_fractions(tie: Tie, key: str) -> bool:
    """Say whether all of a column's labels are numbers, and some of them are not whole."""
    has_fraction = False
    for label in tie.keys.columns[key].labels[:_LABELS_READ].to_pylist():
        number = _NUMBER.fullmatch(label)
        if number is None:
            return False
        if (number["decimals"] or "").strip("0"):
            has_fraction = True
    return has_fraction


def _is_mostly_unshared(evidence: Evidence, tie: Tie, key: str) -> bool:
    """Say whether each side has most of its volume under labels of this column that the other side lacks."""
    codes, labels = tie.keys.columns[key]
    in_first, in_second = (sums(codes, present, len(labels)) > 0 for present in tie.present)
    is_shared = (in_first & in_second)[codes]
    volumes = (abs(tie.own_totals(side, evidence.totals_by_measure)) for side in (0, 1))
    return all(volume[~is_shared].sum() > volume.sum() / 2 for volume in volumes)
