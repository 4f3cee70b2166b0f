"""The list of releases, and the question before one is made the current one."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from reconciliation.errors import Refused
from reconciliation.pages.frame import RunSummary, Site
from reconciliation.release.journal import Event, Journal
from reconciliation.release.manifest import Manifest
from reconciliation.release.store import Release
from reconciliation.storage.documents import Damaged

_READERS = 16  # on S3, each manifest and journal takes a request


class ListedRelease(NamedTuple):
    id: str
    state: str
    manifest: Manifest
    events: list[Event]

    @property
    def made(self) -> Event | None:
        return next((event for event in self.events if event.action == "made"), None)


def listed_release(site: Site, release: Release) -> ListedRelease:
    return ListedRelease(release.id, site.store.state(release), release.manifest, _events(site, release.id))


def overview(site: Site, runs: list[RunSummary], page: int = 1) -> str:
    """List the releases, newest first. The current one stands before them all, whatever its age."""
    states, size = site.store.states(), site.limits.listed_releases
    with ThreadPoolExecutor(_READERS) as pool:
        read = zip(states, pool.map(partial(_manifest_if_readable, site), states))
        manifests = {release: manifest for release, manifest in read if manifest}

        def rank(release: str) -> tuple[bool, str]:
            return states[release] in ("current", "damaged"), manifests[release].created

        shown = sorted(manifests, key=rank)[::-1][(page - 1) * size : page * size]
        events = dict(zip(shown, pool.map(partial(_events, site), shown)))
    return site.page(
        "releases",
        releases=[ListedRelease(release, states[release], manifests[release], events[release]) for release in shown],
        runs=runs,
        page=page,
        has_older=len(manifests) > page * size,
        unreadable=sorted(states.keys() - manifests.keys()),
    )


def confirmation(site: Site, release_id: str, is_rollback: bool) -> str:
    release, current = site.store.release(release_id), site.store.current()
    if current and current.id == release.id:
        raise Refused(f"{release.id} is the current release already.")
    return site.page(
        "confirmation",
        release=listed_release(site, release),
        current=current,
        is_rollback=is_rollback,
        obstacle=None if is_rollback else site.store.reason_to_hold_back(release),
    )


def _manifest_if_readable(site: Site, release_id: str) -> Manifest | None:
    try:
        return Release(site.store.folder_of(release_id)).manifest
    except (Damaged, FileNotFoundError):
        return None


def _events(site: Site, release_id: str) -> list[Event]:
    return Journal(site.store.out, release_id).events()
