import pytest

from tests.pipeline.faults import child
from tests.pipeline.faults.site import NEW, OLD, assert_resumed


@pytest.mark.parametrize("storage", ["folder"])
@pytest.mark.parametrize(
    ("name", "stage"),
    [
        ("parsed/group", "pull"),
        ("release/constraints", "constraints"),
        ("sku/part-00002", "solve"),
        ("report.html", "validate"),
        ("latest.json", "publish"),
    ],
)
def test_a_full_disk(site, rehearsal, name, stage):
    stopped = site.run(NEW, (child.disk_fills_at, name))
    assert (stopped.status, site.published()) == (1, OLD), stopped.text
    assert "The disk is full" in stopped.text
    assert not [entry for entry in site.out.files() if entry.url.endswith(".draft")]
    assert_resumed(stage, stopped, site.finish(NEW))
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["folder"])
def test_a_part_that_the_disk_loses_is_written_again(site, rehearsal):
    stopped = site.run(NEW, (child.disk_fails_once,))
    assert (stopped.status, site.published()) == (1, OLD), stopped.text
    assert "Input/output error" in stopped.text
    assert not [entry for entry in site.out.files() if "/release/tables/sku/part-00000" in entry.url]
    site.finish(NEW)
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["folder"])
@pytest.mark.parametrize("name", ["out", "out/releases"])
def test_an_unwritable_folder(site, rehearsal, name):
    folder = (site.root / name).path
    folder.chmod(0o555)
    stopped = site.run(NEW, (child.obey_permissions,))
    folder.chmod(0o755)
    assert (stopped.status, site.published()) == (1, OLD), stopped.text
    assert "Permission denied" in stopped.text and str(folder) in stopped.text
    assert_resumed("publish", stopped, site.finish(NEW))
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["folder"])
def test_an_unreadable_part_is_not_left_out(site):
    (site.root / "in" / NEW / "sku/more").path.mkdir(0o000)
    stopped = site.run(NEW, (child.obey_permissions,))
    (site.root / "in" / NEW / "sku/more").path.chmod(0o755)
    assert (stopped.status, site.published()) == (1, OLD), stopped.text
    assert "Permission denied" in stopped.text and "sku/more" in stopped.text
