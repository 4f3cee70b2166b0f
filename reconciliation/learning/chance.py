"""Tells how much of a past gain or lean is more than chance."""

from reconciliation.compute.arrays import Floats


def share_beyond_chance(figures: Floats, overlap: float) -> float:
    """Give the share of some figures' mean that is to be believed: 1 less its variance over its square, or else 0.

    `overlap` of the figures count as one, since snapshots that forecast the same periods are no independent evidence.
    Without overlap, the figures 2, 4 and 6 give 1 − (4 / 3) / 4² = 0.92, and -4, 4 and 6 give 0.
    """
    if len(figures) < 2 or not figures.sum():
        return 0.0
    return max(1 - float(overlap * figures.var(ddof=1) / len(figures) / figures.mean() ** 2), 0.0)
