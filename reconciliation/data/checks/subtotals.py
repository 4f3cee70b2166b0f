"""Rows that look like totals of other rows, which would count the same demand twice."""

from collections.abc import Mapping

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.checks.subtotal_search import Suspects
from reconciliation.data.layout import Layout
from reconciliation.errors import Refused
from reconciliation.text import amount, fold, sample_keys

_BEYOND_DOUBT = {"total", "totals", "subtotal", "sub-total", "sub total", "grand total", "<aggregated>"}
_ROUNDING = 0.005


def check_subtotals(subtotals: Mapping[str, Suspects], layout: Layout, keys: Keys, totals: Floats) -> list[str]:
    """Refuse rows that add up like totals or are plainly called so. Return a note for any that remain in doubt."""
    notes = []
    for key, suspects in subtotals.items():
        own = sums(suspects.owner, suspects.totals, keys.size)
        rest = totals - own
        if abs(rest).sum() <= 1e-9 * abs(own).sum():
            continue  # the whole table is one level, called Total
        siblings, groups = keys.select(column for column in keys.columns if column != key).distinct()
        own, rest = sums(siblings, own, groups.size), sums(siblings, rest, groups.size)
        judged = own != 0
        matching = np.isclose(own, rest, rtol=_ROUNDING, atol=0)[judged]
        adds_up = (len(matching) and matching.mean() > 0.5) or any(
            np.isclose(own.sum(), levels * rest.sum(), rtol=_ROUNDING, atol=0) for levels in (1, 2)
        )
        name = layout.names[key]
        label = suspects.samples[0][name]
        found = f"{layout.table} has rows that look like totals in `{name}`: {sample_keys(suspects.samples)}"
        remedy = (
            f"Remove them, or set `exclude: {{{name}: [{label}]}}` for the table. "
            "If they are real demand, set `subtotals: keep`."
        )
        if adds_up or any(fold(sample[name]) in _BEYOND_DOUBT for sample in suspects.samples):
            raise Refused(f"{found}. Their {amount(own.sum())} units would be counted twice. {remedy}")
        notes.append(f"{found}. They do not add up like totals, so they count as demand. {remedy}")
    return notes
