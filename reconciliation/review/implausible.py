"""A plan that no team would recognise. This is the net under the faults that no other check knows.

If one team says 290 and the other 310, any plan between those is plausible. One of 417 has been put there by something
else: a learned correction, an override, a bound or another tie.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.model.constraints.blocks import TIE, Block
from reconciliation.model.constraints.sets import ConstraintSet, Term
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import tie_blocks, ties_among
from reconciliation.model.links import links_of
from reconciliation.model.model import Model
from reconciliation.remarks import ReviewWarning
from reconciliation.review.evidence import give_levels
from reconciliation.text import amount, counted, key_text

LARGE_MULTIPLE = 4.0  # a planner can well mean less
LARGE_SHARE = 0.01  # of the volume: a key with that much always matters
# How many times beyond both teams a series may end.
_BY_LEARNING = 4 / 3
_BY_TIES = 2.0
_TIMES_APART = 3  # learning may go so many times further than the teams usually differ, up to `_BY_TIES`
_FOR_LESSER = 1.5  # times as far again, for a single period and for a series that is only above the average


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What a tie's two sides forecast for some keys, and where those ended."""

    keys: Keys
    of_tied_key: Ints  # its place among these
    forecasts: Floats  # by side and key
    corrections: Floats  # the same, of what learning added before any tie
    result: Floats

    def by_series(self, labels: int) -> "_Outcome":
        numbers, keys = self.keys.select(list(self.keys.columns)[:labels]).distinct()

        def summed(by_side: Floats) -> Floats:
            return np.array([sums(numbers, figures, keys.size) for figures in by_side])

        return _Outcome(keys, numbers, summed(self.forecasts), summed(self.corrections), *summed(self.result[None]))

    @property
    def nearest(self) -> Floats:
        """The total within the teams' range that is nearest to the result."""
        return np.clip(self.result, self.forecasts.min(axis=0), self.forecasts.max(axis=0))

    @property
    def is_by_learning(self) -> Flags:
        excess = self.result - self.nearest
        return (self.corrections * np.sign(excess)).max(axis=0) > abs(excess) / 2


class _Finding(NamedTuple):
    outcome: _Outcome
    keys: int  # how many are far out
    worst: int


def check_implausible(
    model: Model, sets: Sequence[ConstraintSet], optimum: Floats, multipliers: Floats
) -> Iterator[ReviewWarning]:
    """Give one warning for each far override or, if there is none, for the first tie that shows anything."""
    blocks = model.constraints.blocks
    planned = [block for block in blocks if block.kind != TIE and block.apart]
    far = [block for block in planned if give_levels(model.plan, block.tables) and _moves_far(block)]
    for block in far:
        forecast, allowed = block.totals
        yield ReviewWarning(
            kind="implausible",
            tables=block.tables,
            text=f"The {block.name} moves its rows by more than {LARGE_MULTIPLE:g} times, from {amount(forecast)} to "
            f"{amount(allowed)}. Check its digits, its unit and its `where`.",
        )
    if far:
        return
    base, result = model.columns.by_measure(model.totals), model.columns.by_measure(optimum)
    for tie, block in zip(ties_among(sets), tie_blocks(blocks)):
        if not give_levels(model.plan, tie.counted_tables):
            continue
        if finding := _find(_outcome(model, tie, base, result), len(tie.pairing.labels), block.apart, planned):
            yield _warning(model, tie, block, finding, multipliers)
            return


def _moves_far(block: Block) -> bool:
    return min(block.totals) > 0 and max(block.totals) > LARGE_MULTIPLE * min(block.totals)


def _outcome(model: Model, tie: Tie, base: Mapping[str, Floats], result: Mapping[str, Floats]) -> _Outcome:
    tied, terms = np.flatnonzero(tie.tied), model.class_terms
    forecasts = np.array([tie.totals(side, base)[tied] for side in (0, 1)])
    corrections = np.zeros_like(forecasts)
    if terms.offset.any():
        added = model.columns.by_measure(np.sign(terms.offset) * terms.correction)
        for side, term in enumerate(tie.sides):
            own = model.tables[term.table].layout.measures.own_factor.measure(term.margin_name)
            share = np.divide(added[own], base[own], out=np.zeros(len(base[own])), where=base[own] != 0)
            corrections[side] = term.totals({term.measure: share * base[term.measure]}, tie.keys.size)[tied]
    return _Outcome(tie.named_keys(tied), np.arange(len(tied)), forecasts, corrections, tie.totals(0, result)[tied])


def _find(by_key: _Outcome, labels: int, apart: float, planned: Sequence[Block]) -> _Finding | None:
    """Look at whole series, and then at single periods."""
    if not (abs(by_key.result - by_key.nearest) > (1 - 1 / _BY_LEARNING) * abs(by_key.nearest)).any():
        return None
    by_series = by_key.by_series(labels)
    # What moves all series alike is for `totals_apart` and `history` to judge.
    ratios = _ratios(by_series)[by_series.nearest > 0]
    usual = float(np.median(ratios)) if len(ratios) else 1.0
    is_delisting = any(block.totals[-1] == 0 for block in planned)
    by_learning = np.clip(1 + _TIMES_APART * apart, _BY_LEARNING, _BY_TIES)
    for outcome in (by_series, by_key):
        nearest, ratio = outcome.nearest, _ratios(outcome)
        size, volume = np.maximum(nearest, outcome.result), abs(outcome.forecasts).sum() / 2
        allowed = np.where(outcome.is_by_learning, by_learning, LARGE_MULTIPLE if planned else _BY_TIES)
        allowed *= np.where((size >= LARGE_SHARE * volume) & (outcome is by_series), 1, _FOR_LESSER)
        is_above = ratio > allowed * max(usual, 1)
        is_below = (ratio < min(usual, 1) / allowed) & (not is_delisting)
        found = np.flatnonzero((is_above | is_below) & (size >= volume * min(LARGE_SHARE, 1 / len(size))))
        if len(found):
            return _Finding(outcome, len(found), found[np.argmax(abs(outcome.result - nearest)[found])])
    return None


def _ratios(outcome: _Outcome) -> Floats:
    nearest = outcome.nearest
    return np.divide(outcome.result, nearest, out=np.ones(len(nearest)), where=nearest > 0)


def _warning(model: Model, tie: Tie, block: Block, finding: _Finding, multipliers: Floats) -> ReviewWarning:
    outcome, count, worst = finding
    first, second = (f"{table} has {amount(total)}" for table, total in zip(block.tables, outcome.forecasts[:, worst]))
    [key] = outcome.keys.records([worst])
    if outcome.is_by_learning[worst]:
        cause = "what `learned` takes for the teams' bias. Check the actuals there, and mark wrong ones as `unreliable`"
    else:
        cause = _strongest_push(model, tie, block, finding, multipliers)
    others = f" So {'does' if count == 2 else 'do'} {counted(count - 1, 'more key')}." if count > 1 else ""
    text = (
        f"({key_text(key) or 'The grand total'}) ends at {amount(outcome.result[worst])}, well outside what the teams "
        f"said: {first} and {second}.{others} The cause is {cause}."
    )
    return ReviewWarning(kind="implausible", tables=block.tables, text=text)


def _strongest_push(model: Model, tie: Tie, own_block: Block, finding: _Finding, multipliers: Floats) -> str:
    """Name the constraints that push the key's rows hardest the way that they went. If none does, it was a bound."""
    outcome, _, worst = finding
    is_chosen = np.zeros(tie.keys.size, bool)
    is_chosen[np.flatnonzero(tie.tied)[outcome.of_tied_key == worst]] = True
    share = np.zeros(model.columns.width)  # of each column's rows that count in the key
    for term in tie.sides:
        share[model.columns.numbers(term.margin_name)[term.classes[is_chosen[term.numbers]]]] = 1
        _share_with_other_margins(share, model, term)
    give = share * abs(model.totals) / model.class_terms.importance  # about how far it moves for a unit of its price
    pushes = -multipliers * (model.constraints.matrix @ give) * np.sign((outcome.result - outcome.nearest)[worst])
    others = [block for block in model.constraints.blocks if block is not own_block]
    strongest = max(others, key=lambda block: pushes[block.rows].sum(), default=None)
    if strongest is None or pushes[strongest.rows].sum() <= 0:
        return "the bounds of its rows. Check `lower` and `upper` there"
    if strongest.kind == TIE:
        return f"the {strongest.kind} {strongest.name}. Check those tables' rows there, and their `importance`"
    return f"the {strongest.name}. Check that it is meant so"


def _share_with_other_margins(share: Floats, model: Model, term: Term) -> None:
    """Take it that a store with a tenth of its week's volume has a tenth of each SKU in that week."""
    volume = abs(model.totals)
    for link in links_of(model.tables[term.table]):
        if term.margin_name in link.margins:
            own = link.margins.index(term.margin_name)
            columns, keys = model.columns[term.margin_name], link.numbers[own]
            chosen, in_all = (sums(keys, figures[columns], link.size) for figures in (share * volume, volume))
            by_key = np.divide(chosen, in_all, out=np.zeros(link.size), where=in_all > 0)
            share[model.columns.numbers(link.margins[1 - own])] = by_key[link.numbers[1 - own], None]
