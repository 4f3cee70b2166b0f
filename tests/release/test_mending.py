"""A damaged release is never reported as published. Running again mends it."""

import shutil

import pytest

from tests.support import cli, current, released, run
from tests.support.tables import PAIR

PART = "tables/fine/part-00000.parquet"


def flip_a_bit(release):
    data = bytearray((release / PART).read_bytes())
    data[len(data) // 3] ^= 1
    (release / PART).write_bytes(data)


DAMAGE = {
    "a table is gone": lambda release: shutil.rmtree(release / "tables/fine"),
    "a bit is flipped": flip_a_bit,
    "a part is doubled": lambda release: shutil.copy(release / PART, release / "tables/fine/part-00001.parquet"),
    "the matrix is gone": lambda release: (release / "constraints/matrix.npz").unlink(),
    "the manifest is gone": lambda release: (release / "manifest.json").unlink(),
    "the manifest is cut short": lambda release: (release / "manifest.json").write_text("{"),
    "all is gone": shutil.rmtree,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("keeps_run_folder", [True, False])
def test_running_again_mends_a_release(tmp_path, damage, keeps_run_folder):
    out = tmp_path / "out"
    assert run(tmp_path, PAIR)[0] == 0
    before = released(out, "fine")
    DAMAGE[damage](current(out))
    if not keeps_run_folder:
        shutil.rmtree(out / "runs")
    assert cli("run", tmp_path / "plan.yaml", "--out", out)[0] == 0
    assert cli("verify", out)[0] == 0
    assert released(out, "fine").equals(before)


def test_no_command_takes_a_damaged_release_for_a_whole_one(tmp_path):
    out = tmp_path / "out"
    assert run(tmp_path, PAIR)[0] == 0
    first = current(out)
    (first / PART).unlink()
    assert "damaged" in cli("releases", out)[1]
    assert (cli("show", out)[0], cli("publish", next((out / "runs").iterdir()))[0]) == (2, 3)
    assert run(tmp_path, PAIR, weighting="absolute")[0] == 0
    status, said = cli("rollback", out)
    assert (status, "is damaged" in said, current(out) == first) == (2, True, False)


def test_a_file_beside_the_release_is_no_damage(tmp_path):
    assert run(tmp_path, PAIR)[0] == 0
    (kept := current(tmp_path / "out") / "minutes.txt").write_text("agreed")
    status, said = cli("run", tmp_path / "plan.yaml", "--out", tmp_path / "out")
    assert (status, "reconciled before" in said, kept.exists()) == (0, True, True)
