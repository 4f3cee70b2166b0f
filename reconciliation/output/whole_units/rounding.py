"""From the optimum to whole totals for the classes, and to each part's share of those."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.workers import Workers
from reconciliation.model.model import Constraints
from reconciliation.output.answers import Answer
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.output.whole_units.rows import Rounding, part_floors
from reconciliation.output.whole_units.totals import Quota, whole_totals
from reconciliation.output.write import Given
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location


def in_whole_units(
    answer: Answer,
    constraints: Constraints,
    sources: Mapping[str, PinnedTable],
    workers: Workers,
    cache: Location | None,
) -> Answer:
    shadow_price, by_part = constraints.row_prices(answer.claim.dual.shadow_price), {}
    figures = np.zeros((3, sum(keys.size for keys in constraints.classes.values())))
    for table, own in constraints.slices.items():
        job = Rounding.of(constraints, table, shadow_price, cache)
        by_part[table] = workers.map(f"Rounding {table}", part_floors, job, sources[table].parts())
        for classes, some in by_part[table]:
            figures[:, own.start + classes] += some
    floors, fractions, open_rows = figures
    whole = whole_totals(_sums(constraints), _classes(constraints, floors, fractions, open_rows))
    given: dict[tuple[str, int], Given] = {}
    for table, own in constraints.slices.items():
        left = Quota(np.arange(own.stop - own.start), whole[own] - floors[own], fractions[own], open_rows[own])
        for number, (classes, (_, *rest)) in enumerate(by_part[table]):
            given[table, number] = Quota(classes, left.give(classes, *rest), *rest)
    return replace(answer, claim=replace(answer.claim, whole=whole), given=given)


def _classes(constraints: Constraints, floors: Floats, fractions: Floats, open_rows: Floats) -> Classes:
    series = list(constraints.series.values())
    starts = np.cumsum([0, *(one.keys.size for one in series)]).tolist()
    numbers = np.concatenate([start + one.numbers for start, one in zip(starts, series)])
    table = np.repeat(np.arange(len(series)), [len(one.numbers) for one in series])
    return Classes(floors + fractions, floors, floors + open_rows, numbers, table)


def _sums(constraints: Constraints) -> Sums:
    matrix = constraints.by_own_measure()
    has_factors = np.diff(constraints.matrix[:, matrix.shape[1] :].indptr) > 0
    blocks = [slice(block.start, block.stop) for block in constraints.blocks]
    return Sums.of(matrix, constraints.caps.ends(constraints.rhs), has_factors, blocks)
