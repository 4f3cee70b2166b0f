"""Collects what was read back from each part, and gives the verdict."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.workers import Pass, Workers
from reconciliation.errors import NoResult
from reconciliation.limits import Limits
from reconciliation.model.model import Model
from reconciliation.output.answers import Certificate
from reconciliation.output.form import OutputForm
from reconciliation.output.step import Inspector
from reconciliation.output.validation.costs import cap_figures, rule_figures
from reconciliation.output.validation.followers import drift_inspectors, recomputed_prices
from reconciliation.output.validation.merged import check_merged, merge_inspectors
from reconciliation.output.validation.proof import Measurements, prove
from reconciliation.output.validation.reading_back import PartTally, TableChecker, tally_part
from reconciliation.output.validation.recomputing import ConstraintsDiffer, Recomputed
from reconciliation.output.validation.smoothing import add_smoothed_rows, smoothing_inspectors
from reconciliation.output.validation.tally import Tally
from reconciliation.output.validation.verdict import Verdict
from reconciliation.output.validation.written_sums import WrittenSums
from reconciliation.output.written import part_name
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location

_SMALL = 0.01  # of a table's mean base value

Reviewers = Callable[[Model, str], list[Inspector]]  # gives those that the review wants for a table


class Validator:
    """Either let it `read` the parts, or `add` each one's tally in order. Then take the `verdict`, once."""

    def __init__(
        self,
        model: Model,
        form: OutputForm,
        certificate: Certificate,
        release: Location,
        limits: Limits,
        reviewers: Reviewers,
    ) -> None:
        self._model, self._form, self._certificate, self._release = model, form, certificate, release
        self._limits, self._reviewers = limits, reviewers
        try:
            self._recomputed = Recomputed(model, limits)
            if len(certificate.dual.multipliers) != len(self._recomputed.lower):
                raise ConstraintsDiffer
        except ConstraintsDiffer:
            raise NoResult(
                "Validation failed on constraints. The stored ties are not those that the plan gives for these tables, "
                f"so nothing was published. Delete the run folder {release.parent}, and run again."
            ) from None
        self._tallies = {table: Tally() for table in model.tables}
        self._sums = WrittenSums(model, self._recomputed, certificate.dual.second is not None)
        self._digests: dict[str, str] = {}
        self._stamps: dict[str, str] = {}

    @property
    def multipliers(self) -> Floats:
        return self._certificate.dual.multipliers

    def checkers(self) -> dict[str, TableChecker]:
        """Make the jobs with which `tally_part` reads each table back."""
        model, recomputed, dual = self._model, self._recomputed, self._certificate.dual
        prices = model.row_prices(recomputed_prices(model, recomputed, dual))
        on_drift = drift_inspectors(model, recomputed, dual)
        return {table: self._checker(table, prices[table], on_drift.get(table)) for table in model.tables}

    def _checker(self, table: str, prices: Floats, on_drift: Inspector | None) -> TableChecker:
        model, classes = self._model, self._model.tables[table]
        small = _SMALL * abs(model.totals[model.columns[table]]).sum() / classes.rows or 1e-300
        inspectors = [step.inspector(model, table, self._certificate) for step in self._form.steps]
        inspectors += merge_inspectors(model, table, prices, self._form.proven_dtype == "float32")
        inspectors += smoothing_inspectors(model, table, prices)
        inspectors += self._reviewers(model, table)
        if on_drift:
            inspectors.append(on_drift)
        return TableChecker(
            model.reader(table),
            prices,
            self._form,
            inspectors,
            self._release,
            small,
            classes.series.numbers,
            self._limits,
        )

    def add(self, part: Part, tallied: PartTally) -> None:
        self._sums.add(part.table, tallied)
        self._tallies[part.table].add(tallied.tally)
        file = part_name(part.table, part.number)
        self._digests[file], self._stamps[file] = tallied.digest, tallied.stamp

    def read(self, tables: Mapping[str, PinnedTable], digests: Mapping[str, str], workers: Workers) -> None:
        """Read all parts back. `digests` are those that they had when they were written."""

        def merge(item: tuple[Part, str | None], tallied: PartTally) -> None:
            self.add(item[0], tallied)

        passes, checkers = [], self.checkers()
        for name, table in tables.items():
            items = [(part, digests.get(part_name(name, part.number))) for part in table.parts()]
            passes.append(Pass(f"Validating {name}", tally_part, checkers[name], items, merge))
        workers.run(*passes)

    def covers(self, model: Model, certificate: Certificate) -> bool:
        """Say whether it has read the parts as they are now, for this model and this certificate."""
        known, stored = self._certificate.to_arrays(), certificate.to_arrays()
        is_same_answer = known.keys() == stored.keys() and all(
            np.array_equal(known[name], stored[name]) for name in known
        )
        return model is self._model and is_same_answer and self._present_parts() == self._stamps

    def verdict(self) -> Verdict:
        model, dual = self._model, self._certificate.dual
        strays = [name for name in self._present_parts() if name not in self._digests]
        with np.errstate(invalid="ignore", over="ignore"):  # a damaged value is for the checks to report
            add_smoothed_rows(self._sums, model, dual)
            measurements = Measurements(model, self._certificate, self._recomputed, self._tallies, self._sums, strays)
            optimum = self._sums.by_class("total")
            checks, figures = prove(measurements)
            verdict = Verdict(
                checks=[*checks, *check_merged(measurements)],
                warnings=[],
                figures=figures,
                caps=[],
                rules=[],
                tallies=self._tallies,
                digests=self._digests,
                sets=self._recomputed.sets,
                optimum=optimum,
                totals=optimum,
                prices=None,
            )
            for step in self._form.steps:
                verdict = step.judge(verdict, measurements)
        prices = model.row_prices(dual.shadow_price) if model.plan.follows_from_dual and verdict.passed else None
        caps, rules = list(cap_figures(model, dual, verdict.totals)), list(rule_figures(model, dual))
        return replace(verdict, caps=caps, rules=rules, prices=prices)

    def _present_parts(self) -> dict[str, str]:
        stamps = {self._release.relative(entry.url): entry.stamp for entry in (self._release / "tables").files()}
        return {name: stamp for name, stamp in stamps.items() if "/." not in name}
