"""Tests the passes' kernels against their references."""

from dataclasses import replace

import numpy as np
import pytest

from reconciliation.compute.arrays._bins import NAME_WIDTH, BinSums
from reconciliation.compute.arrays._survey import add_coarse, are_sound, group_figures, label_ranges
from reconciliation.compute.arrays._write import fill_values
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.rows import Rows
from reconciliation.output.validation._validate import CLASS_SUMS, MOVERS, SUMS, tally_rows
from reconciliation.solvers._newton import RowLoops
from reconciliation.solvers.passes._refine import add_fine
from reconciliation.solvers.windows import Window, widen
from tests.compute.reference import Batch

seeded = pytest.mark.parametrize("seed", range(42))


def exported(bins):
    keys, figures = bins.export()
    return np.column_stack([keys >> NAME_WIDTH, *figures]).tolist()


def coarse_bins(batch):
    bins = batch.empty_bins(False)
    add_coarse(bins, batch.columns(), batch.local, batch.classes)
    return bins


@seeded
def test_values(seed):
    batch = Batch.draw(seed)
    assert np.array_equal(batch.columns().base_and_variance(), [batch.wide, batch.variance])
    for dtype in (np.float64, np.float32):
        values = np.empty(len(batch.base), dtype)
        fill_values(batch.columns(), batch.local, batch.price, values)
        assert np.array_equal(values, batch.values().astype(dtype))


@seeded
def test_one_fault_is_seen_wherever_it_lies(seed):
    batch = Batch.draw(seed)
    random = np.random.default_rng(seed)
    assert are_sound(batch.columns(), 1e30) == batch.is_sound(1e30)
    healthy = replace(batch, held=None, epsilon=1.0)
    assert are_sound(healthy.columns(), 1e30)
    faults = [("base", np.nan), ("base", -1e31), ("importance", 0), ("importance", np.nan), ("lower", np.inf)]
    for name, value in [*faults, ("upper", -np.inf)]:
        sound = getattr(healthy, name)
        column = np.full(len(batch.base), 1.0 if sound is None else sound)
        column[random.choice([0, -1, random.integers(len(column))])] = value
        assert not are_sound(replace(healthy, **{name: column}).columns(), 1e30), name
    assert not are_sound(replace(healthy, lower=2.0, upper=1.0).columns(), 1e30)


@seeded
def test_coarse_bins(seed):
    batch = Batch.draw(seed)
    assert sorted(exported(coarse_bins(batch))) == sorted(batch.coarse_bins())


@pytest.mark.parametrize(("classes", "names"), [(3, 500), (5000, 20), (2**17, 40), (2**25, 3)])
def test_coarse_bins_merge_alike_within_the_grid_and_beyond_it(classes, names):
    random = np.random.default_rng(0)
    bins = BinSums(0.0, np.inf, False)
    keys = random.integers(classes, size=60_000) << NAME_WIDTH | random.integers(names, size=60_000)
    for ordering in (np.sort(keys), keys):
        bins.merge(ordering, [np.ones(len(keys))] * 3)
    merged, figures = bins.export()
    distinct, counts = np.unique(keys, return_counts=True)
    order = np.argsort(merged)
    assert np.array_equal(merged[order], distinct) and np.array_equal(figures[0][order], 2 * counts)


@seeded
@pytest.mark.parametrize("budget", [3, 10**6])
def test_fine_bins_and_their_error_bound(seed, budget):
    batch = Batch.draw(seed)
    price = np.zeros(50)
    price[batch.classes] = batch.price
    coarse = Bins.of(coarse_bins(batch))
    window, cuts = widen(Window.closed(50), coarse, price, np.ones(50, bool), budget)
    running = batch.empty_bins(True)
    add_fine(running, batch.columns(), batch.local, batch.classes, cuts)
    assert exported(running) == batch.fine_bins(cuts)

    # At any other price too, the bins differ from the rows by no more than they say.
    refined = [coarse.take(~window.opens(coarse)), Bins.of(running)]
    for ratio in (1, 1.01, 0.7, -3):
        values = replace(batch, price=batch.price * ratio).values()
        exact = np.bincount(batch.classes[batch.local], values, 50)
        size = np.bincount(batch.classes[batch.local], abs(values) + abs(batch.wide), 50)
        for together in ([coarse], refined):
            totals = sum(
                np.bincount(bins.owner, bins.as_rows().values_at(ratio * price[bins.owner]), 50) for bins in together
            )
            bound = sum(bins.error_bound(ratio * price) for bins in together)
            moves = np.bincount(batch.classes[batch.local], batch.variance == 0, 50) == 0  # holds may break bounds here
            assert (abs(totals - exact) <= bound + 1e-9 * size)[moves].all()


@seeded
def test_merged_bins_are_those_of_all_the_rows(seed):
    batch = Batch.draw(seed)
    merged = batch.empty_bins(False)
    once = Bins.of(coarse_bins(batch))
    for _ in range(2):
        Bins.from_arrays({name: np.asarray(array) for name, array in once.to_arrays().items()}).add_to(merged)
    doubled = [[owner, *np.multiply(2, figures)] for owner, *figures in batch.coarse_bins()]
    assert sorted(exported(merged)) == sorted(doubled)


@seeded
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_tally(seed, dtype):
    batch = Batch.draw(seed)
    random = np.random.default_rng(seed)
    y = (batch.values() + random.normal(0, 3, len(batch.base)) * (random.random(len(batch.base)) < 0.1)).astype(dtype)
    to_beat = random.choice([0, 0.5], 3)
    class_series = random.integers(2, size=len(batch.price), dtype=np.int32)
    labels = random.integers(40, size=len(y))
    by_row = batch.local, batch.local, batch.price, class_series, [labels]
    sums, by_class, movers = tally_rows(batch.columns(), y, *by_row, dtype == "float32", 0.1, to_beat)
    terms, expected, scores = batch.tally(y, dtype, 0.1)
    assert set(SUMS) == set(terms)
    for name, tallied in zip(SUMS, sums):
        assert abs(tallied - terms[name].sum()) <= 1e-12 * abs(terms[name] * 1.0).sum(), name
    for name, tallied in zip(CLASS_SUMS, by_class.T, strict=True):
        wanted = np.bincount(batch.local, expected[name], len(tallied))
        rounding = 0
        if name in ("objective", "excess"):
            rounding = 1e-12 * (abs(expected[name]).sum() + expected["objective"].sum())
        assert (abs(tallied - wanted) <= rounding).all(), name
    for top_rows, score, floor in zip(movers, scores, to_beat):
        best = np.zeros((2, 40))  # of each series
        np.fmax.at(best, (class_series[batch.local], labels), score)
        assert [mover[1] for mover in top_rows] == pytest.approx(np.sort(best[best > floor])[::-1][:MOVERS], rel=1e-15)
        assert all(rest == [score[row], batch.wide[row], y[row]] for row, *rest in top_rows)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("seed", range(7))
def test_the_tally_counts_values_that_are_not_numbers(seed, value):
    batch = Batch.draw(seed)
    y = np.append(batch.values()[:-1], value)
    by_row = batch.local, batch.local, batch.price, np.zeros(len(batch.price), np.int32), []
    sums = tally_rows(batch.columns(), y, *by_row, False, 0.1, np.full(3, np.inf))[0]
    assert sums[SUMS.index("non_finite")] == 1


@seeded
def test_class_totals(seed):
    batch = Batch.draw(seed)
    rows = Rows(batch.wide, batch.variance, batch.lower, batch.upper)
    loops = RowLoops(rows, batch.local, len(batch.price))
    totals, free = loops.class_totals(batch.price)
    y, objective, *by_class = loops.answer(batch.price)
    assert np.array_equal(y, batch.values()) and objective == pytest.approx(rows.objective(y), rel=1e-12)
    assert np.array_equal(by_class, [totals, np.bincount(batch.local, abs(batch.wide) + abs(y), len(totals))])
    is_free = batch.values() == batch.wide - batch.variance * batch.price[batch.local]
    assert np.array_equal(totals, np.bincount(batch.local, batch.values(), len(totals)))
    assert np.array_equal(free, np.bincount(batch.local, batch.variance * is_free, len(totals)))


@seeded
def test_label_ranges(seed):
    batch = Batch.draw(seed)
    random = np.random.default_rng(seed)
    values = np.cumsum(random.integers(1, 4, len(batch.local))).astype(random.choice(["int32", "int64"])) - 50
    if seed % 2:
        values[random.integers(len(values))] -= random.integers(100)
    low, high, rises = label_ranges(batch.local, len(batch.classes), values)
    by_class = {owner: values[batch.local == owner] for owner in set(batch.local.tolist())}
    assert all((low[owner], high[owner]) == (labels.min(), labels.max()) for owner, labels in by_class.items())
    assert rises == all((np.diff(labels) > 0).all() for labels in by_class.values())


@seeded
def test_group_figures(seed):
    batch = Batch.draw(seed)
    groups = batch.local
    size = len(batch.price)
    members = np.random.default_rng(seed).integers(-9, 9, len(groups)).astype([np.int32, np.int64][seed % 2])
    total, count, largest, hashes = group_figures(groups, size, batch.base, members)
    assert np.array_equal(total, np.bincount(groups, batch.wide, size))
    assert np.array_equal(count, np.bincount(groups, batch.wide != 0, size))
    assert all(largest[group] == np.where(groups == group, abs(batch.wide), -1).argmax() for group in set(groups))
    member_sets = [tuple(sorted(members[groups == group])) for group in range(size)]
    assert len(set(zip(member_sets, hashes))) == len(set(member_sets)) == len(set(hashes))


@pytest.mark.parametrize(
    ("groups", "rows", "members"), [([0, 2], 2, 2), ([-1, 0], 2, 2), ([0, 1], 3, 2), ([0, 1], 2, 1)]
)
def test_groups_that_do_not_fit_are_refused(groups, rows, members):
    with pytest.raises((IndexError, ValueError)):
        group_figures(np.array(groups, np.int32), 2, np.zeros(rows), np.zeros(members, np.int64))
