import signal

import pytest

from tests.campaigns.kills import kill_and_resume
from tests.pipeline.faults import child
from tests.pipeline.faults.site import NEW, OLD, assert_resumed


@pytest.mark.parametrize("storage", ["folder"])  # `python -m tests.campaigns.kills` covers S3 too
@pytest.mark.parametrize("seed", range(5))
def test_a_killed_run_resumes(site, rehearsal, seed):
    kill_and_resume(site, rehearsal, seed)


@pytest.mark.parametrize(("storage", "stage"), [("folder", "pull"), ("folder", "validate"), ("s3", "solve")])
def test_ctrl_c_stops_with_a_message(site, rehearsal, stage):
    stopped = site.run(NEW, (child.signal_at, stage, rehearsal.touches[stage] // 2, 0.001, signal.SIGINT))
    assert (stopped.status, site.published()) == (130, OLD), stopped.text
    assert "Interrupted" in stopped.text
    assert_resumed(stage, stopped, site.finish(NEW))
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["folder"])
def test_the_solver_resumes_from_its_checkpoint(site, rehearsal):
    assert site.run(NEW, (child.on_work, "checkpoint", 0, child.die)).status == -signal.SIGKILL
    assert "Resuming from the checkpoint" in site.finish(NEW).text
    rehearsal.assert_same_release(site)
