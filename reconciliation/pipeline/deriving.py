"""Survey the pinned tables, derive and review the ties, and assemble the constraints."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.workers import Workers
from reconciliation.data.checks.exclusions import check_exclusions
from reconciliation.data.checks.faults import refuse_impossible, report_faults
from reconciliation.data.checks.screen import Faults
from reconciliation.data.coverage import Coverage
from reconciliation.data.intake import check_counted_once
from reconciliation.data.laying_out import lay_out
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.reading import read_lookups
from reconciliation.data.periods.calendars import Calendar
from reconciliation.data.scanner import Scanner, catalogs_of
from reconciliation.data.spellings import unify_spellings
from reconciliation.data.survey import Binned, Survey, bin_again, survey
from reconciliation.model.constraints.assembly import assemble, describe_blocks, tie_notes
from reconciliation.model.constraints.derivation import derive
from reconciliation.model.constraints.ties.meanings import settle_meanings
from reconciliation.model.constraints.ties.sales import sales_so_far
from reconciliation.model.constraints.ties.to_date import Sold
from reconciliation.model.model import (
    Constraints,
    Description,
    calendars_of,
    coverage_of,
    measure_sizes,
    refuse_rival_calendars,
)
from reconciliation.model.objective.all_zero import without_opinion
from reconciliation.model.objective.trees import order_tree
from reconciliation.plan import Plan
from reconciliation.review.column_names import check_column_names
from reconciliation.review.evidence import Evidence, Review
from reconciliation.review.problem import review_problem
from reconciliation.review.samples import Samples
from reconciliation.review.settings import check_settings
from reconciliation.review.sizes import refuse_huge_ties
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location
from reconciliation.text import counted


@dataclass(frozen=True)
class Pinned:
    """A run's inputs, and where its passes work."""

    plan: Plan
    snapshot: dt.date | None
    sources: Mapping[str, PinnedTable]
    lookups: Sequence[PinnedTable]
    actuals: PinnedTable | None  # if the result depends on them
    spill: Location
    workers: Workers
    class_cache: Location | None


def build_constraints(pinned: Pinned) -> tuple[Constraints, dict[str, Binned]]:
    """The constraints, and each table's coarse bins for the solver to start from."""
    plan, sources, lookups = pinned.plan, pinned.sources, pinned.lookups
    review = Review(plan, notes=[note for source in (*sources.values(), *lookups) for note in source.notes])
    layouts = lay_out(plan, sources, lookups)
    refuse_huge_ties(plan, sources, layouts)
    check_settings(sources, lookups, layouts, review)
    catalogs, calendar_rows = read_lookups(plan, list(layouts.values()), lookups, pinned.workers)
    calendars = calendars_of(plan, calendar_rows)
    refuse_rival_calendars(calendars.values())
    surveys, coverages, faults = _surveyed(pinned, layouts, catalogs, calendars, review)
    totals = {name: some for found in surveys.values() for name, some in found.measured.items()}
    review.notes += unify_spellings(list(coverages.values()))
    review.notes += settle_meanings(plan, coverages, totals, review.refusals)
    sold = None
    if pinned.actuals and plan.is_to_date:
        sold = sales_so_far(plan, pinned.snapshot, pinned.actuals, coverages, lookups, pinned.spill, pinned.workers)
    evidence = _derived(pinned, surveys, coverages, totals, sold, review)
    spread = _spread(evidence, layouts, review) if plan.all_zero == "spread" else {}
    review_problem(evidence, spread, review)
    review.refusals.refuse_if_any()
    for name, found in faults.items():
        refuse_impossible(found, layouts[name])
    classes = {name: found.keys for name, found in surveys.items()}
    sizes = measure_sizes(layouts, classes)
    counts = np.concatenate([found.counts for found in surveys.values()])
    counts = np.pad(counts, (0, sum(sizes.values()) - len(counts)))
    constraints = Constraints(
        plan,
        Description(layouts=layouts, blocks=evidence.blocks, notes=review.notes, warnings=review.warnings),
        classes,
        counts,
        np.concatenate([evidence.measured[measure] for measure in sizes]),
        *assemble(evidence.derivation, evidence.blocks, sizes),
        catalogs,
        calendar_rows,
        np.concatenate(list(spread.values())) if spread else None,
        sold,
    )
    constraints.coverages = coverages
    bins = {name: found.binned for name, found in surveys.items()}
    for name in (name for name, layout in layouts.items() if layout.spread_variance):
        bins[name] = bin_again(
            sources[name], Scanner.of(constraints, name), bins[name], pinned.workers, pinned.class_cache
        )
    return constraints, bins


def _surveyed(
    pinned: Pinned,
    layouts: Mapping[str, Layout],
    catalogs: Mapping[int, Catalog],
    calendars: Mapping[int, Calendar],
    review: Review,
) -> tuple[dict[str, Survey], dict[str, Coverage], dict[str, Faults]]:
    """Each table by itself. Goes on past a fault as long as ties can still be derived, to show all faults at once."""
    plan, workers, refusals = pinned.plan, pinned.workers, review.refusals
    surveys, coverages, all_faults = {}, {}, {}
    tables = [
        (pinned.sources[name], Scanner(layout, catalogs_of(layout, catalogs))) for name, layout in layouts.items()
    ]
    for name, (found, faults) in zip(layouts, survey(tables, pinned.spill, workers, pinned.class_cache)):
        source, layout, all_faults[name] = pinned.sources[name], layouts[name], faults
        check_exclusions(source, plan.tables[name], faults.excluded, review)
        report_faults(faults, layout, pinned.lookups, refusals)
        if found is None:
            refusals.add(f"{name} has no usable rows. Deliver it again, or check its `exclude`.")
            continue
        surveys[name] = found
        with refusals.gathered():
            coverages[name] = coverage_of(plan, name, layouts, found.keys, calendars)
        with refusals.gathered():
            review.notes += check_counted_once(plan.tables[name], source, layout, found, coverages.get(name), workers)
    for source, lookup in zip(pinned.lookups, plan.lookups):
        check_exclusions(source, lookup, (), review)
    check_column_names({name: layouts[name] for name in surveys}, Samples(pinned.sources, surveys, workers), review)
    if len(coverages) < len(layouts):
        refusals.refuse_if_any()
    return surveys, coverages, all_faults


def _derived(
    pinned: Pinned,
    surveys: dict[str, Survey],
    coverages: dict[str, Coverage],
    totals: Mapping[str, Floats],
    sold: Sold | None,
    review: Review,
) -> Evidence:
    plan = pinned.plan
    derivation = derive(plan, pinned.snapshot, coverages, totals, sold, review.refusals)
    review.notes += [*derivation.notes, *tie_notes(derivation, surveys, totals)]
    blocks = describe_blocks(derivation, totals)
    if plan.is_tree_weighting:
        with review.refusals.gathered():
            order_tree(plan.weighting, derivation.ties, blocks, {name: found.counts for name, found in surveys.items()})
    return Evidence(surveys, coverages, derivation, blocks)


def _spread(evidence: Evidence, layouts: Mapping[str, Layout], review: Review) -> dict[str, Flags]:
    """The classes that have no opinion, by table; or nothing if there are none."""
    has_demand, variances = {}, {}
    for name, found in evidence.surveys.items():
        bins = found.binned.bins
        has_demand[name] = found.clues.has_demand
        variances[name] = sums(bins.owner, bins.rows.variance, found.keys.size) / layouts[name].scale
        if (moments := found.binned.moments) is not None:
            variances |= {
                one: moments[:, at, at] / layouts[name].scale for at, one in enumerate(layouts[name].measures)
            }
    spread, variance = without_opinion(evidence.derivation, evidence.blocks, has_demand, variances)
    for name in (name for name, classes in spread.items() if classes.any() and layouts[name].fixed is not True):
        layouts[name].spread_variance = variance * layouts[name].scale
        rows = counted(int(evidence.surveys[name].counts[spread[name]].sum()), "row")
        review.notes.append(f"In {name}, the keys that are all zero ({rows}) take what the other tables settle on.")
    return spread if any(layout.spread_variance for layout in layouts.values()) else {}
