"""The pages, in a real browser."""

import re
import shutil
from dataclasses import replace

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from reconciliation.release.report.library import chart_library
from tests.output.test_whole_units import slow_movers
from tests.support import SMALL, cli, current, released, run, write_plan

HOSTILE = "</script><img src=x onerror=alert(1)><b>&amp;"


@pytest.fixture
def open_page(monkeypatch):
    """Opens a file, and afterwards checks that it asked for nothing else and raised no error."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("Chromium is not on PATH")
    trouble = []
    monkeypatch.delenv("LD_PRELOAD", raising=False)  # the browser does not start under a sanitizer
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"]).new_page()
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on(
            "request",
            lambda request: request.url.startswith(("file:", "data:", "blob:")) or trouble.append(request.url),
        )

        def opened(path, last_chart):
            page.goto(path.as_uri())
            page.wait_for_selector(f"#{last_chart} .main-svg")
            return page

        yield opened
    assert trouble == []


def traces(page, chart="forecasts"):
    return page.evaluate(f"document.getElementById('{chart}').data.map(({{name, x, y}}) => ({{name, x, y}}))")


def test_a_planner_picks_a_segment(sample_plan, tmp_path, open_page):
    for snapshot in ("2027-02-22", "2027-03-01"):
        assert cli("run", sample_plan, "--out", tmp_path, "--snapshot", snapshot)[0] == 0
    page = open_page(current(tmp_path) / "report.html", "timings")
    assert page.locator("section").evaluate_all("all => all.map(one => one.id)") == [
        "verdict",
        "ties",
        "charts",
        "movers",
        "solver",
    ]
    assert page.inner_text("#verdict h2").startswith("Passed")
    assert "Against 2027-02-22" in page.inner_text("#movers")
    page.select_option("#column", "family")
    page.select_option("#segment", "Audio")
    lines = traces(page)
    april = {line["name"]: line["y"][line["x"].index("2027-04")] for line in lines[:7]}
    row = (
        released(tmp_path, "monthly_family").astype({"month": str}).query("family == 'Audio' and month == '2027-04-01'")
    )
    sold = pd.read_parquet(sample_plan.replace("plan.yaml", "actuals")).astype({"date": str})
    actual = sold[(sold["family"] == "Audio") & sold["date"].str.startswith("2027-04")]["units"].sum()
    assert [april["monthly_family"], april["Reconciled"], april["Actual"]] == pytest.approx(
        [row["units_base"].item(), row["units"].item(), actual], rel=1e-5
    )
    assert lines[-1]["y"][lines[-1]["x"].index("2027-04")] == pytest.approx(row["units"].item() / actual - 1, abs=1e-5)
    sku = released(tmp_path, "weekly_sku")
    assert f"sku={sku['sku'][abs(sku['units'] - sku['units_base']).idxmax()]}" in page.inner_text(
        "#movers tr:nth-child(2) >> nth=0"
    )


def test_labels_stay_text_in_a_failed_runs_report(tmp_path, open_page):
    fine = pd.DataFrame({"group": HOSTILE, "week": [HOSTILE, "b"], "units": [1.0, 2]})
    assert (
        run(tmp_path, {"fine": fine, "coarse": fine.assign(units=5.0)}, name=HOSTILE, validation={"change": 0})[0] == 3
    )
    page = open_page(next(tmp_path.glob("out/runs/*/release/report.html")), "timings")
    page.select_option("#column", "group")
    assert page.inner_text("#verdict h2").startswith("Failed")
    assert page.inner_text("h1") == page.inner_text("#segment option") == HOSTILE
    assert HOSTILE in page.locator("#forecasts .xtick").all_text_contents()
    assert page.locator("img").count() == 0


def test_the_tuning_page_charts_each_table(sample_plan, tmp_path, open_page):
    assert cli("tune", sample_plan, "--out", tmp_path, "--candidates", 8)[0] == 0
    page = open_page(tmp_path / "tuning.html", "horizon-4")
    assert [line["name"] for line in traces(page, "tables")] == ["base", "current", "tuned", "learned"]
    assert traces(page, "horizon-0")[0]["x"] == list(range(1, 12))


@pytest.mark.parametrize("damage", [lambda kept: kept, lambda kept: kept[:-9], lambda kept: b""])
def test_the_packed_chart_library_is_kept_and_made_again_if_damaged(tmp_path, damage):
    packed = chart_library.__wrapped__(str(tmp_path))
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(kept := file.read_bytes()))
    assert chart_library.__wrapped__(str(tmp_path)) == packed == chart_library(None)
    assert file.read_bytes() == kept


@pytest.mark.parametrize("most_rows", [10**6, 10])
@pytest.mark.parametrize("order", ["sku", "week"])
@pytest.mark.parametrize("method", ["newton", "dykstra"])  # whose values are worked out again, and read
def test_the_largest_movers_are_series(tmp_path, most_rows, order, method):
    tables = slow_movers(120, 40)
    tables["coarse"]["units"] *= 1.3
    plan = write_plan(tmp_path, tables, method=method)
    tables["fine"].sort_values(order).to_parquet(tmp_path / "fine.parquet", row_group_size=300, index=False)
    assert cli("run", plan, "--out", tmp_path / "out", limits=replace(SMALL, charted_rows=most_rows))[0] == 0
    page = (current(tmp_path / "out") / "report.html").read_text().partition("By series")[2].partition("By percent")[0]
    rows, shown = (
        released(tmp_path / "out", "fine"),
        re.findall(r"sku=(\d+).*?points=\"(.*?)\".*?<td>([+-][\d.]+)<", page, re.S),
    )
    changes = (rows["units"] - rows["units_base"]).groupby(rows["sku"]).sum()
    assert len({sku for sku, _, _ in shown}) == 10 and all(len(points.split()) == 26 for _, points, _ in shown)
    assert [float(change) for *_, change in shown] == pytest.approx([changes[int(sku)] for sku, *_ in shown], rel=1e-3)
    exact = 10 if most_rows > 10 else 3
    assert [int(sku) for sku, *_ in shown[:exact]] == list(changes.nlargest(exact).index)
