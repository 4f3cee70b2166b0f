"""An override's `owner` and `reason` go wherever it is named."""

import pandas as pd
import pytest

from tests.support import cli, current, manifest, released, run

TABLES = {
    "sku": pd.DataFrame({"group": "Toys", "sku": ["kite", "yoyo"], "units": [30, 10]}),
    "group": pd.DataFrame({"group": ["Toys"], "units": [60]}),
}
KITES = {"table": "sku", "where": {"sku": "kite"}, "total": 45}


@pytest.mark.parametrize(
    "origin, words",
    [
        ({"owner": "sales", "reason": "Trade\nfair "}, " (by sales: Trade fair)"),
        ({"owner": 4711}, " (by 4711)"),
        ({"owner": " ", "reason": "Trade fair"}, " (Trade fair)"),
        ({}, ""),
    ],
)
def test_the_release_says_whose_an_override_is_and_why(tmp_path, origin, words):
    status, said = run(tmp_path, TABLES, overrides=[KITES | origin])
    name, out = f"override of sku (sku=kite) to 45{words}", tmp_path / "out"
    assert status == 0 and name in said
    assert manifest(out)["overrides"] == [name]
    assert name in cli("explain", out, "sku", "--where", "sku=kite")[1]
    assert released(out, "sku")["units"][0] == pytest.approx(45)


def test_a_reason_stays_text_in_the_report(tmp_path):
    run(tmp_path, TABLES, overrides=[KITES | {"reason": "<b>Fair</b>"}])
    report = (current(tmp_path / "out") / "report.html").read_text()
    assert "&lt;b&gt;Fair" in report and "<b>Fair" not in report


@pytest.mark.parametrize("change, expected_status", [({"where": {"sku": "ball"}}, 2), ({"total": 70}, 3)])
def test_an_impossible_override_names_its_owner(tmp_path, change, expected_status):
    status, said = run(tmp_path, TABLES, {"group": {"fixed": True}}, overrides=[KITES | change | {"owner": "sales"}])
    assert status == expected_status and "(by sales)" in said.rpartition("\n\n")[2]
