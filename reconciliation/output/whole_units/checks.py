"""The second half of validation under `whole_units`. The first has proven the optimum that was rounded."""

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.model.model import Constraints
from reconciliation.output.validation.recomputing import Recomputed
from reconciliation.review.evidence import Review
from reconciliation.text import amount, counted


def check_rounded_ties(constraints: Constraints, ties: Recomputed, written: Floats, review: Review) -> None:
    """Say how nearly the constraints hold that whole numbers do not meet."""
    misses, sizes = abs(ties.misses(written)), ties.sums(abs(written), signed=False)
    for block in constraints.blocks:
        own, size = misses[block.start : block.stop], sizes[block.start : block.stop]
        is_fraction = block.is_override and not block.is_cap and own[0] < 1  # that a total has; no one expects it
        if is_fraction or not (missed := own > 1e-13 * size + 1e-7).any():
            continue
        worst, volume = int(np.argmax(own)), size.sum() / (1 if block.is_override else 2)
        finding = f"the {block.name} is missed by {amount(own[0])}"
        if not block.is_override:
            finding = (
                f"{block.name} is missed for {missed.sum():,} of {counted(len(own), 'key')}, by {amount(own.sum())} "
                f"in all. The most is {amount(own[worst])}, in {constraints.describe(block.start + worst)}"
            )
        review.warn(
            "rounding",
            block.tables,
            f"In whole units, {finding}. That is {100 * own.sum() / max(volume, own.sum()):.2g}% of its volume. "
            "Factors, weeks shared among months, fractional bounds or crossed ties can leave no whole numbers that "
            "add up. If this is near enough, set `validation: {accept: [rounding]}`.",
        )
