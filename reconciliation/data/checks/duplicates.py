"""Keys that a table holds twice, whose demand would be counted twice."""

from dataclasses import replace

from reconciliation.compute.workers import Workers
from reconciliation.data.checks.duplicate_search import Spellings, find_duplicates
from reconciliation.data.survey import Survey
from reconciliation.errors import Refused
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import byte_size, counted, sample_keys


def refuse_duplicates(table: PinnedTable, survey: Survey, spellings: Spellings, workers: Workers) -> None:
    """Search for duplicate keys, unless the order of the rows has proved that there are none."""
    # The survey took labels as they are spelt. If one has several spellings, its proof and its hashes are no use.
    if survey.is_unique and not spellings:
        return
    hasher = replace(survey.hasher, spellings=spellings)
    hashed = {} if spellings else survey.hashed
    if not hasher.dimensions:
        raise Refused(
            f"{table.name} has several rows and no dimension column to tell them apart. Add one, or keep one row."
        )
    if not hashed and not hasher.has_room():
        raise Refused(
            f"{table.name} is in no order that proves its keys unique, and checking them needs "
            f"{byte_size(hasher.bytes_needed)} at {hasher.spill.parent}. Free some space, or deliver the table sorted."
        )
    try:
        duplicates = find_duplicates(table, hasher, hashed, workers)
    finally:
        if hasher.spills:
            hasher.spill.delete()
    if duplicates.samples:
        names = [table.names[key] for key in hasher.dimensions]
        samples = sample_keys((dict(zip(names, labels)) for labels in duplicates.samples), duplicates.total)
        raise Refused(
            f"{table.name} has {counted(duplicates.total, 'duplicate key')}: {samples}. "
            "Each would be counted twice. Keep one row for each key, or add the column that tells them apart."
        )
