"""Kernels index memory unchecked, so arguments that do not fit together must be refused before any loop starts."""

import numpy as np
import pyarrow as pa
import pytest

from reconciliation.compute.arrays import _components, _cycles, _factors, _hashing, _keys, _sparse, _survey, _write
from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays.buffers import text_buffers
from reconciliation.compute.arrays.rows import Rows
from reconciliation.data.checks import _duplicates
from reconciliation.output import _intervals
from reconciliation.output.validation import _validate
from reconciliation.output.whole_units import _change, _diffusion, _flows, _paths, _whole
from reconciliation.solvers import _columns, _crossed, _factor, _newton
from reconciliation.solvers.passes import _refine
from reconciliation.solvers.windows import Cuts


def ints(*values):
    return np.array(values, np.int32)


def diffused(classes, series):
    rests, ups = np.full(2, 0.5, np.float32), np.ones(2, np.uint8)
    _diffusion.Diffuser(1, 1, np.zeros((1, 0))).add(
        TWO, rests, classes[None], np.zeros((0, 2)), series, ONE.copy(), ups, 0
    )


def rounder(series):
    return _whole.Rounder(series, ONE.copy(), TWO, TWO[None], ONE.copy(), TWO.copy())


TWO = np.ones(2)
ONE = np.ones(1)
THREE = np.zeros(3)
LOCAL = ints(0, 0)
BYTES = np.zeros(2, np.uint8)
HASHES = np.zeros(2, np.uint64)
ROWS = RowColumns(TWO, 0.0, np.inf)
SHORT = np.zeros(1, np.int16)
CUTS = Cuts(SHORT, SHORT, ONE, ONE, SHORT, ONE, SHORT)
BY_LOCAL_CLASS = {
    "coarse": lambda local: _survey.add_coarse(BinSums(0.0, np.inf, False), ROWS, local, ints(0)),
    "whole classes": lambda local: _survey.add_whole_classes(ROWS, local, np.zeros((1, 5))),
    "ranges": lambda local: _survey.label_ranges(local, 1, LOCAL),
    "fine": lambda local: _refine.add_fine(BinSums(0.0, np.inf, True), ROWS, local, ints(0), CUTS),
    "values": lambda local: _write.fill_values(ROWS, local, ONE, np.empty(2)),
    "tally": lambda local: _validate.tally_rows(ROWS, TWO, local, LOCAL, ONE, ints(0), [], False, 0, THREE),
    "tally's prices": lambda local: _validate.tally_rows(ROWS, TWO, LOCAL, local, ONE, ints(0), [], False, 0, THREE),
    "row prices": lambda local: _factors.row_prices(local, TWO[None], TWO[None], np.empty(2)),
    "measures": lambda local: _factors.measure_sums(ROWS, TWO, local, TWO, 1),
    "moments": lambda local: _factors.unbounded_sums(ROWS, local, TWO[None], 1),
    "probe": lambda local: _factors.Prober(ROWS, local, TWO[None], TWO[None], TWO[None], ONE > 0).summarise(1),
    "down": lambda local: _whole.round_down(ROWS, LOCAL, ONE, local, 1, np.empty(2), np.empty(2)),
    "down's prices": lambda local: _whole.round_down(ROWS, local, ONE, LOCAL, 1, np.empty(2), np.empty(2)),
    "up": lambda local: rounder(local).round_up(ints(0, 1), ints(0, 2), ONE, ints(0)[None]),
    "rounded": lambda local: _whole.tally_rounding(ROWS, TWO, TWO, local, 1),
    "flow": lambda local: _flows.Flow(local, LOCAL, TWO / 2, 1, ints(0, 1, 2), LOCAL, TWO, ONE.copy()).round(),
    "flow's sums": lambda local: _flows.Flow(LOCAL, LOCAL, TWO / 2, 1, ints(0, 1, 2), local, TWO, ONE.copy()).round(),
    "paths": lambda local: _paths.Paths(local, LOCAL, TWO.copy(), ONE.copy(), ints(0, 1, 2), LOCAL, TWO, ONE.copy()),
    "paths' sums": lambda local: _paths.Paths(
        LOCAL, LOCAL, TWO.copy(), ONE.copy(), ints(0, 1, 2), local, TWO, ONE.copy()
    ),
    "diffused classes": lambda local: diffused(local, LOCAL),
    "diffused series": lambda local: diffused(LOCAL, local),
    "scattered": lambda local: _sparse.scatter(np.zeros(1, "u8"), local, TWO.view("u8")),
    "added": lambda local: _sparse.add_gathered(LOCAL.copy(), ints(0), local),
    "lines": lambda local: _sparse.add_lines(np.zeros((1, 1)), local, TWO[:, None]),
    "change": lambda local: _change.make_change(
        ints(0, 2), local, ints(1, 2), ONE, ONE.copy(), ONE, ONE, ONE, ints(0), ONE.copy()
    ),
    "totals": lambda local: _newton.RowLoops(Rows(TWO, TWO, 0.0, np.inf), local, 1),
    "factorisation": lambda local: _factor.Factorisation(ints(0, 1, 2), local, TWO, 1, ints(0, 1)),
    "columns": lambda local: _columns.equal_columns(ints(0, 1, 2), local, TWO, 1),
    "submatrix": lambda local: _sparse.submatrix(ints(0, 2), local, TWO, ints(0), ints(0)),
    "pair": lambda local: _keys.Numbering().pair(LOCAL.copy(), ints(0), local, True),
    "labels": lambda local: _hashing.add_labels(HASHES.copy(), local, HASHES[:1], 0),
    "pairs": lambda local: _keys.number_pairs(LOCAL.copy(), 1, local, 0, 1, True),
    "components": lambda local: _components.Components(1, 1).add(LOCAL, local, 0, 0),
    "groups": lambda local: _sparse.add_to_groups(ONE.copy(), local, TWO),
    "products": lambda local: _sparse.add_products(ONE.copy(), LOCAL, ONE, local, TWO),
    "row sums": lambda local: _sparse.row_sums(ints(0, 2), local, TWO, ONE),
    "entries": lambda local: _sparse.place_entries(
        np.zeros(1, np.int64), local, LOCAL, 0, TWO, LOCAL.copy(), TWO.copy()
    ),
    "schur": lambda local: _crossed.Schur(1, ints(0, 2), TWO, ints(0, 1, 2), local, TWO),
    "ends": lambda local: _crossed.close_ranges(ints(0, 2), local, TWO, ONE, ONE.copy(), ONE.copy()),
}
REFUSALS = ValueError, IndexError, TypeError


@pytest.mark.parametrize("kernel", BY_LOCAL_CLASS)
@pytest.mark.parametrize(
    "local", [ints(0, 1), ints(-1, 0), ints(0), ints(0, 0, 0), np.zeros(4, np.int32)[::2], np.zeros(2), None]
)
def test_bad_class_numbers(kernel, local):
    BY_LOCAL_CLASS[kernel](LOCAL)
    with pytest.raises(REFUSALS):
        BY_LOCAL_CLASS[kernel](local)


@pytest.mark.parametrize(
    "call",
    [
        lambda: RowColumns(TWO, ONE, np.inf),
        lambda: RowColumns(TWO, 0.0, THREE),
        lambda: RowColumns(TWO, 0.0, np.inf, importance=ONE),
        lambda: RowColumns(TWO, 0.0, np.inf, held=np.ones(1, bool)),
        lambda: RowColumns(ints(1, 2), 0.0, np.inf),
        lambda: _survey.are_sound(None, 1),
        lambda: _survey.add_coarse(BinSums(None, np.inf, False), ROWS, LOCAL, ints(0)),
        lambda: _survey.add_coarse(BinSums(0.0, np.inf, True), ROWS, LOCAL, ints(0)),
        lambda: _survey.add_coarse(BinSums(0.0, np.inf, False), ROWS, LOCAL, ints(2**25)),
        lambda: _refine.add_fine(BinSums(0.0, np.inf, True), ROWS, LOCAL, ints(0, 1), CUTS),
        lambda: _write.fill_values(ROWS, LOCAL, ONE, np.empty(1)),
        lambda: _validate.tally_rows(ROWS, ONE, LOCAL, LOCAL, ONE, ints(0), [], False, 0, THREE),
        lambda: _validate.tally_rows(ROWS, TWO, LOCAL, LOCAL, ONE, ints(0), [], False, 0, TWO),
        lambda: _validate.tally_rows(ROWS, TWO, LOCAL, LOCAL, ONE, ints(0), [ints(0)], False, 0, THREE),
        lambda: _factors.row_prices(LOCAL, TWO[None], ONE[None], np.empty(2)),
        lambda: _intervals.fill_quantiles(TWO, ONE, TWO, TWO, False, 0.1, ONE, ONE[None], np.empty((1, 2))),
        lambda: _intervals.fill_quantiles(TWO, TWO, TWO, TWO, False, 0.1, TWO, ONE[None], np.empty((1, 2))),
        lambda: _intervals.fill_quantiles(TWO, TWO, TWO, TWO, False, 0.1, ONE, ONE[None], np.empty((2, 2))),
        lambda: _intervals.fill_quantiles(TWO, TWO, TWO, ONE, False, 0.1, ONE, ONE[None], np.empty((1, 2))),
        lambda: _factors.Prober(ROWS, LOCAL, ONE[None], TWO[None], TWO[None], ONE > 0),
        lambda: _factors.Prober(ROWS, LOCAL, TWO[None], TWO[None], ONE[None], ONE > 0),
        lambda: rounder(LOCAL).round_up(ints(0, 2), ints(0, 2), ONE, ints(0)[None]),
        lambda: rounder(LOCAL).round_up(LOCAL, ints(0, 3), ONE, ints(0)[None]),
        lambda: rounder(LOCAL).round_up(LOCAL, ints(0, 2), ONE, ints(1)[None]),
        lambda: rounder(LOCAL).round_up(LOCAL, ints(0, 2), ONE, LOCAL[None]),
        lambda: _newton.RowLoops(Rows(TWO, TWO, ONE, np.inf), LOCAL, 1),
        lambda: _newton.RowLoops(Rows(TWO, TWO, 0.0, np.inf), LOCAL, 1).class_totals(TWO),
        lambda: _newton.RowLoops(Rows(TWO, TWO, 0.0, np.inf), LOCAL, 1).answer(TWO),
        lambda: _newton.worst_errors(TWO, TWO, np.array([0, 3]), 0),
        lambda: _sparse.sort_by_group(ints(1), 1),
        lambda: _sparse.gather(LOCAL, ints(2)),
        lambda: _sparse.submatrix(ints(0, 3), LOCAL, TWO, ints(0), ints(0)),
        lambda: _factor.Factorisation(ints(0, 1, 2), LOCAL, TWO, 1, LOCAL),
        lambda: _factor.Factorisation(ints(0, 1, 2), LOCAL, TWO, 1, ints(0, 1)).factorise(TWO, TWO, TWO),
        lambda: _factor.Factorisation(ints(0, 1, 2), LOCAL, TWO, 1, ints(0, 1)).solve(ONE),
        lambda: _newton.RowLoops(Rows(TWO, ONE, 0.0, np.inf), LOCAL, 1),
        lambda: BinSums(0.0, np.inf, False).merge(np.zeros(2, np.int64), [TWO, TWO]),
        lambda: BinSums(0.0, np.inf, False).merge(np.zeros(2, np.int64), [TWO, TWO, ONE]),
        lambda: _hashing.hash_texts(ints(0, 3), BYTES, 0),
        lambda: _hashing.hash_texts(ints(0, 9, 1), BYTES, 0),
        lambda: _hashing.hash_texts(ints(), BYTES, 0),
        lambda: _hashing.add_numbers(HASHES.copy(), ints(1), 0),
        lambda: _hashing.find_hashes(HASHES, HASHES, ints(0)),
        lambda: _keys.TextNumbering().numbers(ints(-1, 1), BYTES, True),
        lambda: _keys.used_codes(ints(2), 2),
        lambda: _keys.extremes(ints()),
        lambda: _cycles.find_lags([LOCAL], 300),
        lambda: _cycles.find_lags([BYTES], 2),
        lambda: _cycles.fill_cycles(ints(1), ints(), LOCAL.copy()),
        lambda: _cycles.fill_cycles(ints(0), ints(0), LOCAL.copy()),
        lambda: _duplicates.deal([HASHES], HASHES[:1].copy()),
        lambda: _duplicates.repeats(HASHES, np.array([[0, 3]])),
        lambda: _duplicates.repeats(HASHES, np.array([[2, 0]])),
        lambda: _components.Components(1, 1).add(LOCAL, LOCAL, 1, 0),
        lambda: _components.Components(1, 1).add_rows(ints(0, 3), LOCAL),
        lambda: _sparse.place_entries(np.ones(1, np.int64), LOCAL, LOCAL, 0, TWO, LOCAL.copy(), TWO.copy()),
        lambda: _crossed.disjoint_rows(ints(0, 2), ints(0, 1), 1, ints(0)),
        lambda: _factor.factorisation_work(ints(0, 2), LOCAL, 1, ints(1), 9),
        lambda: _crossed.Schur(1, ints(0, 2), TWO, ints(0, 1, 2), LOCAL, TWO).sweep(
            TWO, ONE, ONE, ONE, 0, 2, ONE.copy()
        ),
        lambda: text_buffers(pa.array([1])),
    ],
)
def test_other_arguments_that_do_not_fit(call):
    with pytest.raises(REFUSALS):
        call()


@pytest.mark.parametrize("starts", [ints(-(2**31), 2**31 - 1), ints(9, 0, -9)])
def test_wrong_starts_only_slow_a_search(starts):
    among = np.array([5, 2**63, 2**64 - 1], np.uint64)
    assert _hashing.find_hashes(among[::-1].copy(), among, starts).tolist() == [2, 1, 0]
