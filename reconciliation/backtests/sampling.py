"""A fixed sample of a table's scored rows, on which every candidate is judged. A small table is taken whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.backtests.scoring import ScoredTable
from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.rows import Rows, dot
from reconciliation.compute.workers import Workers
from reconciliation.model.prepared import Prepared
from reconciliation.sources.parts import Part


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Rows
    owner: Ints
    factors: Floats
    actual: Floats
    stands_for: Floats  # how many rows each one represents

    @staticmethod
    def joined(samples: Sequence["Sample"]) -> "Sample":
        return Sample(
            Rows.joined([sample.rows for sample in samples]),
            np.concatenate([sample.owner for sample in samples]),
            np.hstack([sample.factors for sample in samples]),
            np.concatenate([sample.actual for sample in samples]),
            np.concatenate([sample.stands_for for sample in samples]),
        )

    def error(self, forecast: Floats, metric: str) -> float:
        """Estimate a metric for the whole table. It is NaN if nothing was sold."""
        error, sold = abs(forecast - self.actual), abs(self.actual)
        if metric == "wape":
            return dot(self.stands_for, error) / (dot(self.stands_for, sold) or np.nan)
        if metric == "rmse":
            return (dot(self.stands_for, error**2) / (self.stands_for.sum() or np.nan)) ** 0.5
        with_sales = self.stands_for * (sold > 0)
        return dot(with_sales, error / np.where(sold > 0, sold, 1)) / (with_sales.sum() or np.nan)


@dataclass(frozen=True, eq=False)
class _Job:
    table: ScoredTable
    share: float  # of the rows that are to be kept
    mean: float  # of their base values


def sample_table(prepared: Prepared, name: str, table: ScoredTable, workers: Workers) -> Sample:
    model = prepared.model
    rows = model.tables[name].counts[table.is_scored].sum()
    volume = abs(model.totals[model.columns[name]][table.is_scored]).sum()
    job = _Job(table, workers.limits.tuned_rows / rows, volume / rows or 1.0)
    by_part = workers.map(f"Sampling {name}", _sample_part, job, prepared.inputs.tables[name].parts())
    return Sample.joined([sample for samples in by_part for sample in samples])


def _sample_part(job: _Job, part: Part) -> list[Sample]:
    random, samples = np.random.default_rng(part.number), []
    for batch in job.table.batches(part):
        scored = job.table.scored_rows(batch)
        if scored is None:
            continue
        chance = np.ones(len(scored.owner))
        if job.share < 1:  # large rows carry most of the error, and so are the likeliest to be kept
            chance = np.minimum(job.share * (1 + abs(scored.rows.base) / job.mean) / 2, 1)
        kept = np.flatnonzero(random.random(len(chance)) < chance)
        rows, factors = scored.rows.take(kept), scored.factors[:, kept]
        samples.append(Sample(rows, scored.owner[kept], factors, scored.actual[kept], 1 / chance[kept]))
    return samples
