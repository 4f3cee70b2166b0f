"""The pull stage: it pins each input, and names the release after them all."""

from functools import partial

from reconciliation.compute.workers import Workers
from reconciliation.data.inputs import Inputs
from reconciliation.errors import Refusals
from reconciliation.learning.archive import Listings, is_dated, stamp_of
from reconciliation.pipeline.notes import Identity
from reconciliation.pipeline.runs import Run
from reconciliation.plan.inputs import input_files, name_in_messages
from reconciliation.sources.compaction import compacted
from reconciliation.sources.parts import PinnedTable
from reconciliation.sources.pull import number_keys, pin
from reconciliation.storage import locate
from reconciliation.storage.documents import digest
from reconciliation.version import __version__


def pull_all(run: Run, workers: Workers) -> Inputs:
    """Pin every input that is not pinned yet."""
    pinned, refusals = {}, Refusals()
    for name in input_files(run.plan):
        with refusals.gathered():
            pinned[name] = pull_input(run, name, workers)
    refusals.refuse_if_any()
    if run.release_id is None:
        files = {name: [file.model_dump() for file in table.delivered] for name, table in pinned.items()}
        stand_ins = {table: str(date) for table, date in run.stand_ins.items()}
        identity = digest([__version__, run.plan.identity(), stand_ins, files, _past_fingerprints(run)])
        run.note("identity", Identity(id=f"{run.snapshot or 'undated'}-{identity}"))
    return Inputs.of(run.plan, pinned)


def pull_input(run: Run, name: str, workers: Workers) -> PinnedTable:
    """Pin one input, and note it for the later stages."""
    with (run.folder / "inputs" / f"{name}.busy").lock():
        table = _pinned_before(run, name)
        if table is None:
            with run.timed(f"pull.{name.replace('/', '.')}"):
                table = pull_unnoted(run, name, workers)
            run.note(f"inputs/{name}", table)
        run.handover.pinned[name] = table
        return table


def pull_unnoted(run: Run, name: str, workers: Workers) -> PinnedTable:
    """Pin one input for this process alone."""
    plan, file, parsed = run.plan, input_files(run.plan)[name], run.folder / "parsed" / name
    table = pin(name_in_messages(plan, name), file, plan, run.date_of(name), run.listings[name], parsed, workers)
    return compacted(table, number_keys(file, plan), parsed, workers) if name in plan.tables else table


def _pinned_before(run: Run, name: str) -> PinnedTable | None:
    """Give the input as it was noted, if the files that were parsed for it are still there."""
    table = run.handover.pinned.get(name) or run.recall(f"inputs/{name}", PinnedTable)
    if table is None:
        return None
    parsed = [file.entry for file in table.files if file.entry.url.startswith(run.folder.url)]
    return table if all(locate(entry.url).entry() == entry for entry in parsed) else None


def _past_fingerprints(run: Run) -> dict[str, str]:
    """Digest the content of each past snapshot. Its undated files are today's, and count there."""
    files, fingerprints = input_files(run.plan), {}
    for date, listings in run.history.items():
        dated = {name: listing for name, listing in listings.items() if is_dated(files[name])}
        cached = run.cache.recall(f"{date}/files", stamp_of(dated), partial(_fingerprint, dated))
        fingerprints[str(date)] = str(cached["digest"])
    return fingerprints


def _fingerprint(listings: Listings) -> dict[str, str]:
    files = {}
    for name, listing in listings.items():
        files[name] = [(file.name, locate(file.entry.url).fingerprint(file.entry)) for file in listing.files]
    return {"digest": digest(files)}
