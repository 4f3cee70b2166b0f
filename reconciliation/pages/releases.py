"""The list of releases, one release, and the question before it is made the current one."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from reconciliation.errors import Refused
from reconciliation.pages.frame import Desk, RunSummary
from reconciliation.release.journal import Event, Journal
from reconciliation.release.manifest import Manifest
from reconciliation.release.store import Release
from reconciliation.storage.documents import Damaged

PAGE = 25
_READERS = 16  # on S3, each manifest and journal takes a request


class Listed(NamedTuple):
    id: str
    state: str
    manifest: Manifest
    events: list[Event]

    @property
    def made(self) -> Event | None:
        return next((event for event in self.events if event.action == "made"), None)


def listed_release(desk: Desk, release: Release) -> Listed:
    return Listed(release.id, desk.store.state(release), release.manifest, _events(desk, release.id))


def _events(desk: Desk, release_id: str) -> list[Event]:
    return Journal(desk.store.out, release_id).events()


def overview(desk: Desk, runs: list[RunSummary], page: int = 1) -> str:
    """The current release stands first, whatever its age."""

    def manifest_of(release_id: str) -> Manifest | None:
        try:
            return Release(desk.store.folder_of(release_id)).manifest
        except (Damaged, FileNotFoundError):
            return None

    states = desk.store.states()
    with ThreadPoolExecutor(_READERS) as pool:
        manifests = {one: found for one, found in zip(states, pool.map(manifest_of, states)) if found}
        ids = sorted(manifests, key=lambda one: (states[one] in ("current", "damaged"), manifests[one].created))[::-1]
        shown = ids[(page - 1) * PAGE : page * PAGE]
        events = pool.map(lambda one: _events(desk, one), shown)
        releases = [Listed(one, states[one], manifests[one], own) for one, own in zip(shown, events)]
    unreadable = sorted(states.keys() - manifests.keys())
    return desk.page(
        "releases", releases=releases, runs=runs, page=page, has_older=len(ids) > page * PAGE, unreadable=unreadable
    )


def confirmation(desk: Desk, release_id: str, is_rollback: bool) -> str:
    release, current = desk.store.release(release_id), desk.store.current()
    if current and current.id == release.id:
        raise Refused(f"{release.id} is the current release already.")
    obstacle = None if is_rollback else desk.store.reason_to_hold_back(release)
    return desk.page(
        "confirmation",
        release=listed_release(desk, release),
        current=current,
        is_rollback=is_rollback,
        obstacle=obstacle,
    )
