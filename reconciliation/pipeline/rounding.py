"""From the optimum to whole totals for the classes, and to each part's share of those."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reconciliation.arrays import Floats
from reconciliation.compute.workers import Workers
from reconciliation.constraints.model import Constraints
from reconciliation.passes.whole import Rounding, part_floors
from reconciliation.passes.write import Given
from reconciliation.pipeline.answers import Answer
from reconciliation.rounding.problem import Classes, Sums
from reconciliation.rounding.totals import Quota, whole_totals
from reconciliation.storage import Location
from reconciliation.tables.source import Source


def in_whole_units(
    answer: Answer, constraints: Constraints, sources: Mapping[str, Source], workers: Workers, cache: Location | None
) -> Answer:
    shadow_price, by_part = answer.claim.dual.shadow_price / constraints.importance, {}
    figures = np.zeros((3, sum(keys.size for keys in constraints.classes.values())))
    for table, own in constraints.slices.items():
        job = Rounding.of(constraints, table, shadow_price, cache)
        by_part[table] = workers.map(f"Rounding {table}", part_floors, job, sources[table].parts())
        for classes, some in by_part[table]:
            figures[:, own.start + classes] += some
    floors, fractions, open_rows = figures
    whole = whole_totals(_sums(constraints, len(floors)), _classes(constraints, floors, fractions, open_rows))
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


def _sums(constraints: Constraints, classes: int) -> Sums:
    """A unit more in a class adds its mean factor to each further measure."""
    matrix, has_factors = constraints.matrix, np.zeros(len(constraints.rhs), bool)
    if matrix.shape[1] > classes:
        own, totals = np.arange(matrix.shape[1]), constraints.totals
        for table in constraints.slices:
            columns = constraints.columns_of(table)
            own[columns] = columns[:, :1]
        mean = np.divide(totals, totals[own], out=np.ones(len(own)), where=totals * totals[own] > 0)
        has_factors = np.diff(matrix[:, classes:].indptr) > 0
        matrix = matrix @ sp.csr_array((mean, own, np.arange(len(own) + 1)), (len(own), classes))
    blocks = [slice(block.start, block.stop) for block in constraints.blocks]
    return Sums.of(matrix, constraints.caps.ends(constraints.rhs), has_factors, blocks)
