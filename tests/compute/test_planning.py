"""Tests the loops for factors and whole units against NumPy."""

import numpy as np
import pytest

from reconciliation.compute.arrays._factors import Prober
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.moments import Stopped, prices_by_row
from reconciliation.output.whole_units._flows import Flow
from reconciliation.output.whole_units._whole import Rounder

seeded = pytest.mark.parametrize("seed", range(15))


@seeded
def test_a_summary_is_exact_within_its_clearance(seed):
    random = np.random.default_rng(seed)
    size, measures = random.integers([20, 2], [700, 5])
    base = random.lognormal(size=size)
    owner = random.integers(3, size=size, dtype=np.int32)
    factors = random.lognormal(size=(measures - 1, size))
    reference, radius = random.random((2, 3, measures))
    reference = (reference - 0.5) / 2
    weights = np.vstack([np.ones(size), factors])
    prober = Prober(RowColumns(base, 0.0, 3.0, 1), owner, factors, reference, radius, np.ones(3, bool))
    sums, clearance, near, kept = prober.summarise(0.05)
    assert (kept[0] == base[near]).all() and len(near) == (prober.sampled_margins(1) < 0.05).sum()
    move = np.minimum(clearance, 9)[:, None] * radius * random.uniform(-1, 1, radius.shape)
    values = np.clip(base - base * ((reference + move)[owner] * weights.T).sum(axis=1), 0, 3)
    values[near] = 0
    gram = sums[:, :, :-1] + np.tril(sums[:, :, :-1], -1).transpose(0, 2, 1)
    expected = np.transpose([np.bincount(owner, values * weight, 3) for weight in weights])
    assert sums[:, :, -1] - np.einsum("cmn,cn->cm", gram, move) == pytest.approx(expected, abs=1e-9)


@seeded
def test_stopped_rows_are_still_within_the_clearance_and_free_far_beyond(seed):
    random = np.random.default_rng(seed)
    base = random.lognormal(size=600)
    owner = random.integers(3, size=600, dtype=np.int32)
    factors = random.lognormal(size=(1, 600))
    reference = np.full((3, 2), 0.4)
    radius = np.full((3, 2), 0.1)
    prober = Prober(RowColumns(base, 0.0, 1.0, 1), owner, factors, reference, radius, np.ones(3, bool))
    kept = Stopped.added([Stopped(*prober.stopped(0.5))]).as_kept()

    def values(move):
        return kept.rows.values_at(prices_by_row(reference + move * radius, kept.owner, kept.factors))

    assert not values(0.499).any() and not values(-0.499).any()
    free = base - base * 0.4 * (1 + factors[0])
    below = -free >= 0.5 * base * 0.1 * (1 + factors[0])
    assert values(-1e9).sum() == pytest.approx(below.sum()) and below.any()


@seeded
def test_the_rows_that_are_owed_most_go_up(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 900)
    fractions = random.random(size).round(seed % 3 + 1)
    owed = np.zeros(size) if seed % 2 else random.random(size) - 0.5
    owner = random.integers(4, size=size, dtype=np.int32)
    scores = fractions + owed
    values = np.zeros(size)
    ups = np.floor(np.bincount(owner, fractions > 0, 4) * random.choice([0, 0.3, 0.8, 1], 4))
    rounder = Rounder(np.arange(size, dtype=np.int32), owed, fractions, np.zeros((0, size)), np.zeros(0), values)
    rounder.round_up(*sort_by_group(owner, 4), ups, np.zeros((4, 0), np.int32))
    assert (np.bincount(owner, values, 4) == ups).all() and not values[fractions == 0].any()
    for number in range(4):
        is_open = (owner == number) & (fractions > 0)
        assert scores[is_open & (values == 1)].min(initial=9) >= scores[is_open & (values == 0)].max(initial=-9)
        assert (owed[is_open] == (scores - values)[is_open]).all()


@seeded
def test_a_rounded_flow_keeps_every_balance(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(2, 40, 2)
    cells = random.random((rows, columns)) * (random.random((rows, columns)) < random.random())
    row, column = np.indices(cells.shape).reshape(2, -1)
    heads = np.concatenate([1 + row, np.zeros(rows), 1 + rows + np.arange(columns)]).astype(np.int32)
    tails = np.concatenate([1 + rows + column, 1 + np.arange(rows), np.zeros(columns)]).astype(np.int32)
    flow = np.concatenate([cells.ravel(), cells.sum(axis=1), cells.sum(axis=0)])
    fractions = flow % 1
    edges = np.arange(len(flow) + 1, dtype=np.int32)
    Flow(heads, tails, fractions, 1 + rows + columns, edges, edges[1:] % 5, np.ones(len(flow)), np.zeros(5)).round()
    assert abs(fractions - fractions.round()).max() < 1e-8
    whole = np.floor(flow) + fractions.round()
    assert (abs(whole - flow) < 1).all() and (np.bincount(heads, whole) == np.bincount(tails, whole)).all()
