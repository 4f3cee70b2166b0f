"""docs/first-run.md, as it is written."""

import os
import re
import subprocess
import sys
from pathlib import Path

from reconciliation.release.store import Store
from tests.support import released

PAGE = Path(__file__).parents[2] / "docs/first-run.md"


def test_its_commands_give_what_it_says(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    said = []
    for block in re.findall(r"(?s)```sh\n(.*?)```", PAGE.read_text()):
        done = subprocess.run(["bash", "-ec", block], cwd=tmp_path, env=environment, capture_output=True, text=True)
        said.append(done.stdout + done.stderr)
        assert done.returncode == (3 if "reconcile init" in block else 0), said[-1]

    demand, ops, finance = (released(tmp_path / "out", name) for name in ("demand", "ops", "finance"))
    kites, yoyos = demand.groupby("sku")["units"].sum()
    assert (kites, ops["units"].sum()) == (70, kites + yoyos) and not (demand["units"] % 1).any()
    assert abs(finance["revenue"].item() - 10 * (kites + 69) - 5 * (yoyos + 24)) < 5
    assert "`to_date: true`" in said[1] and "pulled it by" in said[3] and "to at most 60" in said[4]
    assert sorted(Store(tmp_path / "out").states().values()) == ["current", "withdrawn"]
