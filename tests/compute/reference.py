"""Computes in plain NumPy what each kernel does, and draws seeded batches to compare them on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.solvers.windows import Cuts

SIZES = [1, 2, 127, 128, 129, 1000, 5003]  # around the kernels' chunk


@dataclass
class Batch:
    """A batch of rows. Row i is in the batch's class `local[i]`, which is class `classes[local[i]]` of its table."""

    base: np.ndarray
    lower: np.ndarray | float
    upper: np.ndarray | float
    power: int
    epsilon: float
    importance: np.ndarray | None
    held: np.ndarray | None
    local: np.ndarray
    classes: np.ndarray
    price: np.ndarray  # by the batch's class

    @staticmethod
    def draw(seed):
        random = np.random.default_rng(seed)
        size = SIZES[seed % len(SIZES)]
        classes = random.integers(1, 20)
        base = random.lognormal(0, random.choice([0.1, 2, 8]), size) * random.choice(
            [1, 0, -1], size, p=[0.8, 0.1, 0.1]
        )

        def one_of(*options):
            return options[random.integers(len(options))]

        return Batch(
            one_of(base, base.astype(np.float32), base.round()),
            one_of(0.0, -np.inf, 0.3, np.where(random.random(size) < 0.2, -np.inf, random.uniform(-1, 1, size))),
            one_of(np.inf, 7.1, np.where(random.random(size) < 0.2, np.inf, random.uniform(1, 9, size))),
            int(random.integers(3)),
            one_of(0.0, 1.0),
            one_of(None, random.lognormal(0, 2, size)),
            one_of(None, None, random.random(size) < 0.1),
            random.integers(classes, size=size, dtype=np.int32),
            random.permutation(50)[:classes].astype(np.int32),
            random.normal(0, random.choice([0.01, 1]), classes),
        )

    def columns(self):
        return RowColumns(self.base, self.lower, self.upper, self.power, self.epsilon, self.importance, self.held)

    def empty_bins(self, spans):
        return BinSums(*(None if np.ndim(bound) else bound for bound in (self.lower, self.upper)), spans)

    @property
    def wide(self):
        return self.base.astype(np.float64)

    @property
    def variance(self):
        variance = (abs(self.wide) + self.epsilon) ** self.power / (1 if self.importance is None else self.importance)
        return variance if self.held is None else np.where(self.held, 0, variance)

    def values(self):
        return np.clip(self.wide - self.variance * self.price[self.local], self.lower, self.upper)

    def is_sound(self, magnitude):
        importance = 1 if self.importance is None else self.importance
        good = (abs(self.wide) <= magnitude) & (importance >= 1 / magnitude) & (importance <= magnitude)
        good &= (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        return (good & ((self.variance != 0) | ((self.lower <= self.wide) & (self.wide <= self.upper)))).all()

    def breakpoints(self):
        """Return the rows' breakpoints for the lower bound, and for the upper one if that can apply."""
        with np.errstate(all="ignore"):
            sides = [np.where(self.variance > 0, (self.wide - self.lower) / self.variance, np.inf)]
            if np.ndim(self.upper) or self.upper < np.inf:
                sides.append(np.where(self.variance > 0, (self.wide - self.upper) / self.variance, -np.inf))
        return sides

    def summed(self, names, chosen, spans):
        """Return a list for each bin, in the order of their first rows: its class, then its figures."""
        figures = [np.ones(len(self.base)), self.wide, self.variance, *filter(np.ndim, (self.lower, self.upper))]
        owner = self.classes[self.local]
        keys = pd.DataFrame(dict(enumerate([owner, *names])))[chosen]
        groups = keys.groupby(list(keys.columns), sort=False).indices.values()
        members_by_bin = [np.flatnonzero(chosen)[places] for places in groups]
        sides = self.breakpoints() if spans else []
        bins = []
        for members in sorted(members_by_bin, key=min):
            sums = [sum(figure[members].tolist()) for figure in figures]
            ends = []
            for side in sides:
                ends += [min(side[members]), max(side[members])]
            bins.append([owner[members[0]], *sums, *ends])
        return bins

    def coarse_bins(self):
        return self.summed([ranks(side, 52) for side in self.breakpoints()], np.ones(len(self.base), bool), False)

    def fine_bins(self, cuts):
        row_cuts = Cuts(*(by_class[self.classes[self.local]] for by_class in vars(cuts).values()))
        names = []
        chosen = np.zeros(len(self.base), bool)
        for side in self.breakpoints():
            coarse = ranks(side, 52)
            distance = side - row_cuts.centre
            inside = (row_cuts.first <= coarse) & (coarse <= row_cuts.last)
            bits = np.where(
                abs(distance) <= row_cuts.near,
                np.where(self.variance >= row_cuts.large, row_cuts.large_bits, row_cuts.bits),
                0,
            )
            names += [np.where(inside, bits, -1), np.where(inside, ranks(distance, 52 - bits), coarse)]
            chosen |= inside
        return self.summed(names, chosen, True)

    def tally(self, y, dtype, small):
        """Return each row's terms of the sums and of the class sums, by name; and each kind of mover's scores."""
        y = y.astype(float)
        base = self.wide
        price = self.price[self.local]
        moves = self.variance > 0
        weight = np.divide(1, self.variance, out=np.zeros(len(y)), where=moves)
        lower, upper, held_at = (
            np.asarray(exact).astype(dtype).astype(float) for exact in (self.lower, self.upper, base)
        )
        moved = abs(y - base)
        best = self.values()
        at_bound = ((y <= lower) | (y >= upper)) & (moved > 0)
        terms = {
            "change2": moved**2,
            "y2": y**2,
            "negative2": np.minimum(y, 0) ** 2,
            "beyond2": (y - np.clip(y, lower, upper)) ** 2 + np.where(moves, 0, y - held_at) ** 2,
            "non_finite": ~np.isfinite(y),
            "moved": moved,
            "at_bound": at_bound,
            "at_bound_moved": moved * at_bound,
            "volume": abs(base),
        }
        is_rounded = abs(y - best) <= np.finfo(dtype).eps * (1 if dtype == "float32" else 2) * abs(best)
        by_class = {
            "rows": np.ones(len(y)),
            "total": y,
            "magnitude": abs(base) + abs(y),
            "objective": weight * moved**2 / 2,
            "excess": (y - best) * (weight * (y + best - 2 * base) / 2 + price) * ~is_rounded,
        }
        scores = [moved, moved / np.where(abs(base) >= small, abs(base), np.inf), moved * at_bound]
        return terms, by_class, scores


def ranks(values, shift):
    """Return integers that sort as the values do, without their last `shift` bits."""
    bits = values.view(np.int64)
    return np.where(bits < 0, ~(bits & (2**63 - 1)), bits) >> shift


def numbered(rows):
    """Return each row's number in order of first appearance, and the first row of each."""
    numbers = {}
    firsts = []
    for place, row in enumerate(rows):
        if row not in numbers:
            numbers[row] = len(numbers)
            firsts.append(place)
    return [numbers[row] for row in rows], firsts


def scramble(word):
    word = (word + 0x9E3779B97F4A7C15) % 2**64
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        word = (word ^ word >> shift) * multiplier % 2**64
    return word ^ word >> 31


def hash_text(text, seed):
    data = text.encode()
    state = scramble(len(data) + (seed << 32))
    for start in range(0, len(data), 8):
        state = scramble(state ^ int.from_bytes(data[start : start + 8], "little"))
    return state
