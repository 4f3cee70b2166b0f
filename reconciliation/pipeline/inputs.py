"""A run's pinned tables and its constraints: made once, then handed on or read back."""

from functools import partial

from reconciliation.compute.workers import Workers
from reconciliation.data.class_cache import CACHED_BYTES_PER_ROW
from reconciliation.data.lookups.joins import plain_layout
from reconciliation.data.survey import Binned
from reconciliation.errors import Refusals, Refused
from reconciliation.machine import release_memory
from reconciliation.model.model import Constraints, lookup_name
from reconciliation.output.write import output_bytes
from reconciliation.pipeline.deriving import Pinned, build_constraints
from reconciliation.pipeline.notes import Identity, Stamps, stamps_of
from reconciliation.pipeline.runs import PINNED_ACTUALS, Run, lookups_among, stamp_of
from reconciliation.release.files import CONSTRAINTS, MULTIPLIERS, TOTALS
from reconciliation.release.model_files import MARKER, read_constraints, write_constraints
from reconciliation.sources import delivery
from reconciliation.sources.compaction import compacted
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.parts import PinnedTable
from reconciliation.sources.pull import number_keys, pull
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import Damaged, digest, read_arrays, write_arrays
from reconciliation.version import __version__


def _pinned(run: Run, name: str) -> PinnedTable | None:
    source = run.handover.sources.get(name) or run.recall(f"inputs/{name}", PinnedTable)
    if source is None:
        return None
    parsed = (file.entry for file in source.files if file.entry.url.startswith(run.folder.url))
    return source if all(locate(entry.url).entry() == entry for entry in parsed) else None


def pulled(run: Run, name: str, workers: Workers) -> PinnedTable:
    """With no note that another process could go on from."""
    shown_name, _, number = name.partition("/")
    shown_name = lookup_name(run.plan, int(number)) if name.startswith("lookups/") else shown_name
    file, parsed = run.inputs[name], run.folder / "parsed" / name
    source = pull(shown_name, file, run.plan, run.place(name), run.listings[name], parsed, workers)
    return compacted(source, number_keys(file, run.plan), parsed, workers) if name in run.plan.tables else source


def pull_input(run: Run, name: str, workers: Workers) -> PinnedTable:
    with (run.folder / "inputs" / f"{name}.busy").lock():
        if (source := _pinned(run, name)) is None:
            with run.timed(f"pull.{name.replace('/', '.')}"):
                source = pulled(run, name, workers)
            run.note(f"inputs/{name}", source)
        run.handover.sources[name] = source
        return source


def pull_all(run: Run, workers: Workers) -> dict[str, PinnedTable]:
    """Every table and lookup. Together with the plan, they name the release."""
    sources, refusals = {}, Refusals()
    for name in run.inputs:
        with refusals.gathered():
            sources[name] = pull_input(run, name, workers)
    refusals.refuse_if_any()
    if run.release_id is None:
        files = {name: [file.model_dump() for file in source.delivered] for name, source in sources.items()}
        stand_ins = {table: str(date) for table, date in run.stand_ins.items()}
        identity = digest([__version__, run.plan.identity(), stand_ins, files, _past_fingerprints(run)])
        run.note("identity", Identity(id=f"{run.snapshot or 'undated'}-{identity}"))
    return sources


def _past_fingerprints(run: Run) -> dict[str, str]:
    def of(listings: dict[str, Listing]) -> dict[str, str]:
        files = {
            name: [(file.name, locate(file.entry.url).fingerprint(file.entry)) for file in listing.files]
            for name, listing in listings.items()
        }
        return {"digest": digest(files)}

    found = {}
    for date, listings in run.history.items():
        dated = {name: listing for name, listing in listings.items() if run.is_dated(name)}  # the rest are today's
        found[str(date)] = str(run.memory.recall(f"{date}/files", stamp_of(dated), partial(of, dated))["digest"])
    return found


def derive(
    run: Run, sources: dict[str, PinnedTable], workers: Workers, class_cache: Location | None = None
) -> tuple[Constraints, dict[str, Binned]]:
    constraints, bins = derive_ties(run, sources, workers, class_cache)
    if not run.plan.uses_history and run.plan.weighting != "square_root":
        return constraints, bins
    from reconciliation.pipeline.actuals import past_actuals
    from reconciliation.pipeline.past_snapshots import Derived, School, learn

    def past(earlier: Run) -> Derived:
        own = {name: pulled(earlier, name, workers) for name in earlier.inputs}
        return *derive_ties(earlier, own, workers), own

    actuals = partial(past_actuals, run, constraints, sources, workers)
    learn(run, (constraints, bins, sources), School(run.memory, past, actuals, workers), class_cache)
    if run.history:
        run.memory.forget_unused(but=["lookups", *map(str, delivery.snapshot_dates(run.plan))])
    return constraints, bins


def derive_ties(
    run: Run, sources: dict[str, PinnedTable], workers: Workers, class_cache: Location | None = None
) -> tuple[Constraints, dict[str, Binned]]:
    """Without what history teaches."""
    tables = {name: sources[name] for name in run.plan.tables}
    lookups = lookups_among(sources)
    derived = build_constraints(
        Pinned(
            run.plan,
            run.snapshot,
            tables,
            lookups,
            sources.get(PINNED_ACTUALS),
            run.folder / "spill",
            workers,
            class_cache,
        )
    )
    run.check_inputs()
    return derived


def _has_room_for_classes(run: Run, sources: dict[str, PinnedTable]) -> bool:
    rows = sum(sources[name].rows for name in run.plan.tables)
    return run.out.free_bytes() > sum(release_bytes(run, sources).values()) + CACHED_BYTES_PER_ROW * rows


def release_bytes(run: Run, sources: dict[str, PinnedTable]) -> dict[str, int]:
    lookups = lookups_among(sources)
    return {
        name: output_bytes(sources[name], plain_layout(sources[name], table, run.plan, lookups), run.plan.output)
        for name, table in run.plan.tables.items()
    }


def store_constraints(
    run: Run, sources: dict[str, PinnedTable], workers: Workers
) -> tuple[Constraints, dict[str, Binned]]:
    with run.timed("constraints"):
        constraints, bins = derive(
            run, sources, workers, run.class_cache if _has_room_for_classes(run, sources) else None
        )
        release_memory()
        for table, some in bins.items():
            write_arrays(run.folder / f"bins/{table}.npz", some.to_arrays())
        write_constraints(constraints, run.staging / CONSTRAINTS)
    run.handover.constraints, run.handover.bins = (constraints, _constraint_stamps(run)), bins
    return constraints, bins


def _constraint_stamps(run: Run) -> Stamps:
    stamps = stamps_of(run.staging / CONSTRAINTS)
    return {name: stamp for name, stamp in stamps.items() if f"{CONSTRAINTS}/{name}" not in (MULTIPLIERS, TOTALS)}


def has_constraints(run: Run) -> bool:
    return (run.staging / CONSTRAINTS / MARKER).exists()


def stored_constraints(run: Run, sources: dict[str, PinnedTable], workers: Workers) -> Constraints:
    if not has_constraints(run):
        raise Refused(f"This run has no constraints yet. Run `reconcile constraints {run.folder}` first.")
    stamps = _constraint_stamps(run)
    if run.handover.constraints is None or run.handover.constraints[1] != stamps:
        try:
            run.handover.constraints = read_constraints(run.staging / CONSTRAINTS, run.plan), stamps
        except (Damaged, FileNotFoundError):
            return store_constraints(run, sources, workers)[0]
    return run.handover.constraints[0]


def stored_bins(run: Run, sources: dict[str, PinnedTable], workers: Workers) -> dict[str, Binned]:
    try:
        return run.handover.bins or {
            table: Binned.from_arrays(read_arrays(run.folder / f"bins/{table}.npz")) for table in run.plan.tables
        }
    except (Damaged, FileNotFoundError):
        return store_constraints(run, sources, workers)[1]
