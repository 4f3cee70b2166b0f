import signal
import time

import pytest

from tests.pipeline.faults import child
from tests.pipeline.faults.site import NEW, NEWER


def paused(site, snapshot, after, *faults):
    """A run that has stopped after that work, and the file that lets it go on."""
    arrived, released = site.scratch / "arrived", site.scratch / "released"
    running = site.start_run(snapshot, (child.on_work, after, 0, child.wait_for, arrived, released), *faults)
    while not arrived.exists():
        assert running.process.is_alive(), running.wait().text
        time.sleep(0.01)
    return running, released


@pytest.mark.parametrize("storage", ["folder"])
def test_two_runs_of_one_snapshot_make_one_release(site, rehearsal):
    outcomes = [running.wait() for running in [site.start_run(NEW), site.start_run(NEW)]]
    assert [outcome.status for outcome in outcomes] == [0, 0], [outcome.text for outcome in outcomes]
    rehearsal.assert_same_release(site)
    assert len((site.out / "releases").children()) == 2
    assert sum(len(outcome.did("solve")) for outcome in outcomes) == 1


@pytest.mark.parametrize("storage", ["s3"])
def test_a_run_that_its_twin_overtakes_leaves_the_release_alone(site, rehearsal):
    slow, released = paused(site, NEW, "solve")
    try:
        site.finish(NEW)
        files = site.current().folder.files()
    finally:
        released.touch()
        outcome = slow.wait()
    assert outcome.status == 0, outcome.text
    assert site.current().folder.files() == files
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["s3"])
def test_a_twin_that_validates_while_the_release_is_copied_does_not_damage_it(site, rehearsal, s3):
    slow, released = paused(site, NEW, "validate", (child.signal_at, "publish", 0, 0))

    def interleave(action, request):
        if action == "PUT manifest.json" and "/releases/" in request.path:
            released.touch()
            slow.process.join(60)

    s3.before = interleave
    outcome = site.run(NEW)
    released.touch()
    assert (outcome.status, slow.wait().status) == (0, -signal.SIGKILL), outcome.text
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["folder"])  # test_s3.py has the same race, closer still
def test_an_older_snapshot_that_finishes_last_does_not_become_current(site):
    site.deliver(NEWER)
    slow, released = paused(site, NEW, "validate")
    try:
        site.finish(NEWER)
    finally:
        released.touch()
        outcome = slow.wait()
    assert (outcome.status, site.published()) == (0, NEWER), outcome.text
    assert f"the newer snapshot {NEWER} is published" in outcome.text
