"""Survey the pinned tables, refuse what is wrong with them, and assemble the constraints."""

import datetime as dt
from collections.abc import Mapping, Sequence

import numpy as np

from reconciliation.compute.workers import Workers
from reconciliation.constraints.assembly import Assembly
from reconciliation.constraints.coverage import Coverage, unify_spellings
from reconciliation.constraints.layout import lay_out
from reconciliation.constraints.model import Constraints, Description, calendars_of
from reconciliation.errors import Refusals
from reconciliation.passes.lookups import read_lookups
from reconciliation.passes.scanner import Scanner, catalogs_of
from reconciliation.passes.survey import Binned, survey
from reconciliation.plan import Plan
from reconciliation.review.counted_once import check_counted_once
from reconciliation.review.faults import refuse_impossible, report_faults
from reconciliation.review.lookalikes import check_lookalikes
from reconciliation.storage import Location
from reconciliation.tables.source import Source


def build_constraints(
    plan: Plan,
    snapshot: dt.date | None,
    sources: Mapping[str, Source],
    lookups: Sequence[Source],
    spill: Location,
    workers: Workers,
    class_cache: Location | None,
) -> tuple[Constraints, dict[str, Binned]]:
    """The constraints, and each table's coarse bins for the solver to start from."""
    refusals, notes = Refusals(), [note for source in (*sources.values(), *lookups) for note in source.notes]
    layouts = lay_out(plan, sources, lookups)
    catalogs, calendar_rows = read_lookups(plan, list(layouts.values()), lookups, workers)
    calendars = calendars_of(plan, calendar_rows)
    surveys, coverages, all_faults = {}, {}, {}
    tables = [(sources[name], Scanner(layout, catalogs_of(layout, catalogs))) for name, layout in layouts.items()]
    for name, (found, faults) in zip(layouts, survey(tables, spill, workers, class_cache)):
        layout, all_faults[name] = layouts[name], faults
        report_faults(faults, layout, lookups, refusals)
        if found is None:
            refusals.add(f"{name} has no usable rows. Deliver it again, or check its `exclude`.")
            continue
        surveys[name] = found
        with refusals.gathered():
            coverages[name] = Coverage(layout, found.keys, plan.time.for_file(plan.tables[name]), calendars)
        with refusals.gathered():
            notes += check_counted_once(plan.tables[name], sources[name], layout, found, coverages.get(name), workers)
    check_lookalikes(plan, layouts, surveys, refusals, notes)
    if len(coverages) < len(layouts):
        refusals.refuse_if_any()
    notes += unify_spellings(list(coverages.values()))
    totals = {name: found.totals for name, found in surveys.items()}
    counts = {name: found.counts for name, found in surveys.items()}
    assembly = Assembly(totals, counts, notes, refusals)
    with refusals.gathered():
        assembly.add_ties(plan, coverages)
    assembly.add_overrides(plan, snapshot, coverages)
    refusals.refuse_if_any()
    for name, faults in all_faults.items():
        refuse_impossible(faults, layouts[name])
    constraints = Constraints(
        plan,
        Description(layouts=layouts, blocks=assembly.blocks, notes=notes),
        {name: found.keys for name, found in surveys.items()},
        np.concatenate(list(counts.values())),
        np.concatenate(list(totals.values())),
        *assembly.result(),
        catalogs,
        calendar_rows,
    )
    constraints.coverages = coverages
    return constraints, {name: found.binned for name, found in surveys.items()}
