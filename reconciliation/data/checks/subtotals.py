"""Rows that are labelled like totals of other rows, and would count the same demand twice."""

from collections.abc import Iterator

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.data.checks.subtotal_search import SubtotalFinder
from reconciliation.data.survey import Survey
from reconciliation.remarks import Note, Refusal, Remark
from reconciliation.text import amount, fold, in_yaml, sample_keys

_BEYOND_DOUBT = {"total", "totals", "subtotal", "sub-total", "sub total", "grand total", "<aggregated>"}
_ROUNDING = 0.005


def check_subtotals(survey: Survey) -> Iterator[Remark]:
    """Refuse the first column whose suspects add up like totals or are plainly called so. Others get a note."""
    layout = survey.layout
    keys = survey.keys
    for key, suspects in survey.gathered_by(SubtotalFinder).items():
        suspect_totals = sums(suspects.classes, suspects.totals, keys.size)
        other_totals = survey.totals - suspect_totals
        if abs(other_totals).sum() <= 1e-9 * abs(suspect_totals).sum():
            continue  # the whole table is one level, called Total
        # A total and its parts can lie in different classes, which then differ in this column only.
        set_numbers, sets = keys.select(column for column in keys.columns if column != key).distinct()
        suspect_totals = sums(set_numbers, suspect_totals, sets.size)
        other_totals = sums(set_numbers, other_totals, sets.size)

        name = layout.names[key]
        labels = [sample[name] for sample in suspects.samples]
        finding = f"{layout.table} has rows that look like totals in `{name}`: {sample_keys(suspects.samples)}"
        remedy = (
            f"Remove them, or set `exclude: {{{name}: [{in_yaml(labels[0])}]}}` for the table. "
            "If they are real demand, set `subtotals: keep`."
        )
        if _add_up_like_totals(suspect_totals, other_totals) or not _BEYOND_DOUBT.isdisjoint(map(fold, labels)):
            yield Refusal(f"{finding}. Their {amount(suspect_totals.sum())} units would be counted twice. {remedy}")
            return
        yield Note(f"{finding}. They do not add up like totals, so they count as demand. {remedy}")


def _add_up_like_totals(suspect_totals: Floats, other_totals: Floats) -> bool:
    """Say whether the suspects equal the other rows in most sets that have any, or else over the whole table.

    Subtotals together with a grand total come to twice the other rows.
    """
    matches = np.isclose(suspect_totals, other_totals, rtol=_ROUNDING, atol=0)[suspect_totals != 0]
    if matches.sum() > len(matches) / 2:
        return True
    total = suspect_totals.sum()
    return any(np.isclose(total, levels * other_totals.sum(), rtol=_ROUNDING, atol=0) for levels in (1, 2))
