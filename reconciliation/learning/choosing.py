"""Chooses and loads the past snapshots that a run learns from, and says which it has left out."""

import datetime as dt
from collections.abc import Iterator, Sequence

from reconciliation.compute.progress import progress_display, quietly
from reconciliation.data.actuals.demand import Demand
from reconciliation.data.actuals.loading import labels_of_actuals
from reconciliation.data.inputs import Workspace
from reconciliation.data.successors import Successors
from reconciliation.learning.archive import MOST_PAST_SNAPSHOTS, Archive, newest
from reconciliation.learning.errors import LEAST_SNAPSHOTS
from reconciliation.learning.loading import PastSnapshot, PastSnapshotLoader, UnusableSnapshot
from reconciliation.learning.past import History
from reconciliation.learning.sampling import Sampling
from reconciliation.learning.tied_classes import tied_classes
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.output.team_quantiles import team_quantiles
from reconciliation.remarks import Note, Remark
from reconciliation.sources import delivery
from reconciliation.text import counted, listed

_ALWAYS_ALLOWED = 4  # snapshots, however many classes they have


def load_history(
    today: Prepared, archive: Archive, successors: Successors, workspace: Workspace
) -> tuple[History, list[Remark]]:
    """Take the newest snapshots that the limit allows. If too few can be scored, older ones take their place."""
    model, most_classes = today.model, workspace.limits.learned_classes
    sampling = Sampling(successors, labels_of_actuals(model.plan, today.inputs), team_quantiles(model.plan))
    loader = PastSnapshotLoader(today, archive, sampling, workspace)
    width = sum(classes.width for classes in tied_classes(today).values())
    room = max(most_classes // width, _ALWAYS_ALLOWED)
    older, kept, remarks = sorted(archive.listings), list[PastSnapshot](), list[Remark]()
    thinned_to = None
    if model.tables_of_cells and len(older) > room:  # nothing is replayed, so no snapshot need be whole
        room, thinned_to = len(older), most_classes // len(older)
        remarks.append(
            Note(
                "Of the larger tables, only some periods of each past snapshot are learned from: the limit is "
                f"{most_classes:,} classes in all."
            )
        )
    while True:
        dates = newest(older, room - len(kept))
        older = older[: len(older) - len(dates)]
        snapshots, refusals = _load(loader, dates, thinned_to)
        remarks += refusals
        snapshots += kept
        history = History(today, snapshots, _demand(model, snapshots, archive, workspace), sampling, workspace.workers)
        kept = [scored.snapshot for scored in history.scored]
        if len(kept) >= LEAST_SNAPSHOTS or not older or history.unscored.keys() >= model.tables.keys():
            break
    if older:
        limit = f"{most_classes:,} classes in all, and today's snapshot has {width:,}"
        remarks.append(_note_limit(older, limit))
    return history, [*remarks, *_note_unlisted(model, archive), *_note_doubts(kept)]


def _load(
    loader: PastSnapshotLoader, dates: Sequence[dt.date], thinned_to: int | None
) -> tuple[list[PastSnapshot], list[Note]]:
    snapshots, refusals = [], []
    with progress_display.get()("Learning from past snapshots", len(dates)) as advance, quietly():
        for date in dates:
            try:
                snapshot = loader.load(date)
                snapshots.append(snapshot if thinned_to is None else snapshot.thinned(thinned_to))
            except UnusableSnapshot as reason:
                refusals.append(Note(f"Nothing is learned from the snapshot of {date}. {reason}"))
            advance()
    return snapshots, refusals


def _demand(model: Model, snapshots: Sequence[PastSnapshot], archive: Archive, workspace: Workspace) -> Demand | None:
    """Load the actuals from the snapshots' first day up to the eve of today's."""
    by_snapshot = (snapshot.classes.outline.first for snapshot in snapshots)
    first_days = [int(days[days > 0].min()) for days in by_snapshot if days.any()]
    actuals = (
        archive.actuals((min(first_days), model.snapshot.toordinal() - 1)) if first_days and model.snapshot else None
    )
    return Demand(model.plan, actuals, workspace.workers) if actuals else None


def _note_limit(dates: Sequence[dt.date], limit: str) -> Note:
    return Note(
        f"Learning leaves out the {counted(len(dates), 'oldest snapshot')}, up to {dates[-1]}: the limit is {limit}."
    )


def _note_unlisted(model: Model, archive: Archive) -> Iterator[Note]:
    """Name the earlier snapshots that the run has not even listed."""
    if not (model.snapshot and model.plan.actuals):
        return
    earlier = [date for date in delivery.snapshot_dates(model.plan) if date < model.snapshot]
    allowed = newest(earlier, MOST_PAST_SNAPSHOTS)
    if len(allowed) < len(earlier):
        limit = f"{MOST_PAST_SNAPSHOTS} snapshots, and old ones go a quarter at a time"
        yield _note_limit(earlier[: -len(allowed)], limit)
    if incomplete := [str(date) for date in allowed if date not in archive.listings]:
        yield Note(f"Nothing is learned from {listed(incomplete, 3)}: no table of that date was delivered in full.")


def _note_doubts(snapshots: Sequence[PastSnapshot]) -> Iterator[Note]:
    doubtful = [snapshot for snapshot in snapshots if snapshot.warnings]
    if doubtful:
        dates = listed((str(snapshot.date) for snapshot in doubtful), 3)
        yield Note(
            f"Past snapshots that draw warnings are learned from all the same: {dates}. Under `warnings: refuse` they "
            f"would be left out. The newest has this one: {doubtful[-1].warnings[0].text}"
        )
