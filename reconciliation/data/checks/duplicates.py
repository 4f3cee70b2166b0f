"""Keys that a table holds twice."""

from dataclasses import replace

from reconciliation.compute.workers import Workers
from reconciliation.data.checks.duplicate_search import Spellings, find_duplicates
from reconciliation.data.survey import Survey
from reconciliation.errors import Refused
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import byte_size, counted, sample_keys


def refuse_duplicates(source: PinnedTable, found: Survey, spellings: Spellings, workers: Workers) -> None:
    if found.is_unique and not spellings:
        return
    hasher, hashed = replace(found.hasher, spellings=spellings), {} if spellings else found.hashed
    if not hasher.dimensions:
        raise Refused(
            f"{source.name} has several rows and no dimension column to tell them apart. Add one, or keep one row."
        )
    if not hashed and not hasher.has_room():
        raise Refused(
            f"{source.name} is in no order that proves its keys unique, and checking them needs "
            f"{byte_size(8 * source.rows)} at {hasher.spill.parent}. Free some space, or deliver the table sorted."
        )
    try:
        twice, total = find_duplicates(source, hasher, hashed, workers)
    finally:
        if hasher.spills:
            hasher.spill.delete()
    if twice:
        keys = (dict(zip((source.names[name] for name in hasher.dimensions), key)) for key in twice)
        raise Refused(
            f"{source.name} has {counted(total, 'duplicate key')}: {sample_keys(keys, total)}. "
            "Each would be counted twice. Keep one row for each key, or add the column that tells them apart."
        )
