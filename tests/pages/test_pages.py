"""The planner's pages, without a server. Every label looks like markup."""

import html
import re
from dataclasses import replace
from urllib.parse import parse_qs

import openpyxl
import pytest

from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.pages import accuracy, comparison, releases, rows
from reconciliation.pages.frame import RunSummary, Site
from reconciliation.pages.trials import Trial
from reconciliation.plan import load_plan
from reconciliation.plan.changes import changed_plan
from reconciliation.release.journal import Event, Journal
from reconciliation.release.store import Store
from tests.support import cli, run, write_plan
from tests.support.histories import Shop

BOLD, FORMULA = '<b id="x">Toys & co', "=1+1"
QUOTED = BOLD.replace('"', '""')
TABLES = {
    "sku": f'group,sku,month,units\n"{QUOTED}",{FORMULA},2027-03,10\n"{QUOTED}",b,2027-03,30\nPool,c,2027-03,5\n'
    f'"{QUOTED}",{FORMULA},2027-04,10\n"{QUOTED}",b,2027-04,30\nPool,c,2027-04,5\n',
    "group": f'group,month,units\n"{QUOTED}",2027-03,46\nPool,2027-03,5\n"{QUOTED}",2027-04,40\nPool,2027-04,5\n',
}


def site_of(out, allowed=("weekly", "publish", "tune", "backtest")):
    return Site(Store(out), None, lambda *steps: "/" + "/".join(steps), set(allowed), "secret")


def text_of(page):
    assert "<b id=" not in page
    return " ".join(html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page)).split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, override = tmp_path_factory.mktemp("site"), {"table": "group", "where": {"group": BOLD}, "total": 100}
    assert (
        cli(
            "run",
            write_plan(folder, TABLES, weighting="absolute", overrides=[override]),
            "--out",
            folder / "out",
            "--trial",
        )[0]
        == 0
    )
    assert cli("run", write_plan(folder, TABLES, weighting="absolute"), "--out", folder / "out")[0] == 0
    return folder


@pytest.fixture
def site(folder):
    return site_of(folder / "out")


@pytest.fixture
def trial(site):
    return next(release for release, state in site.store.states().items() if state == "trial")


def test_the_list_says_who_changed_what_and_offers_only_what_is_allowed(site, trial):
    Journal(site.store.out, trial).add(Event(time="2027", action="made", who=BOLD, run="r", details=[f"more {BOLD}"]))
    runs = [RunSummary("weekly", "2027-03-01T06:00", None, "failed", "/run", [["It failed:", BOLD]])]
    said = text_of(releases.overview(site, runs))
    assert f"started by {BOLD}. Changed from the plan: more {BOLD}." in said and f"It failed: {BOLD}" in said
    assert "started by the command line. Moved: sku 4.4% , group 2.1%" in said and "Publish…" in said
    assert not re.search("Publish|New trial", text_of(releases.overview(site_of(site.store.out, ()), [])))
    site = replace(site, limits=Limits(listed_releases=1))
    assert [trial in releases.overview(site, [], page) for page in (1, 2)] == [False, True]


def test_a_comparison_has_the_movers_and_each_leads_to_its_reason(site, trial):
    page = comparison.comparison(site, trial)
    said = text_of(page)
    assert f"with the override of group (group={BOLD}) to 100" in said
    assert "2 of 4 common rows differ. Their total goes from 94 to 110." in said
    assert "2027-03: 49 to 57" in said and f"group={BOLD}, month=2027-03 44 52 +8" in said
    query = parse_qs(html.unescape(re.search(r'details\?(.*?)#rows">Why', page)[1]))
    assert "pulled it by" in text_of(rows.details(site, trial, query))
    with pytest.raises(Refused, match="no other current release"):
        comparison.comparison(site, site.store.current().id)


def test_a_slice_downloads_as_text_and_a_wrong_label_is_named(site, trial, tmp_path):
    query = {"table": ["sku"], "column": ["sku", "month", "group"], "label": [FORMULA, "2027-03", ""]}
    sheet = openpyxl.load_workbook(rows.download(site, trial, query, tmp_path)).active
    assert [[cell.value for cell in row] for row in sheet.rows][1:] == [
        [BOLD, FORMULA, "2027-03", pytest.approx(16), 10]
    ]
    assert sheet["B2"].data_type == "s"
    assert "No row of sku has sku=z" in text_of(
        rows.details(site, trial, {"column": ["sku"], "label": ["z"], "explain": ["1"]})
    )
    site = replace(site, limits=Limits(downloaded_rows=5))
    for table, message in (("sku", "over 5 rows"), ("../x", "has no table")):
        with pytest.raises(Refused, match=message):
            rows.download(site, trial, {"table": [table], "format": ["csv"]}, tmp_path)


def fields(*overrides, **others):
    found = {"table": [table for table, *_ in overrides]} | {name: [value] for name, value in others.items()}
    for at, (_, where, aim, number) in enumerate(overrides):
        found |= {f"{at}.column": list(where), f"{at}.label": list(where.values())}
        found |= {f"{at}.aim": [aim], f"{at}.number": [number]}
    return found


def test_a_trial_sends_only_what_was_filled_in(site, folder):
    typed = fields(
        ("sku", {"group": BOLD, "sku": "", "month": "2027-04"}, "percent", "10"), importance_sku="", whole_units="on"
    )
    trial = Trial(site, load_plan(folder / "plan.yaml"), typed)
    override = {"table": "sku", "where": {"group": [BOLD], "month": ["2027-04"]}, "scale": 1.1}
    assert trial.parameters() == {"whole_units": "on", "overrides": [override]}
    assert "No mistake found" in text_of(trial.page()) and '<option value="Pool">' in trial.page()


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        (fields(("sku", {"group": "Pol"}, "total", "5")), "sku has no `group` Pol"),
        (fields(("sku", {"sku": "z"}, "total", "5")), "sku has no `sku` z"),
        (fields(("sku", {"sku": "c", "group": BOLD}, "total", "5")), "no row has them all"),
        (fields(("sku", {"month": "2028-03"}, "total", "5")), "it runs from 2027-03-01 to 2027-04-30"),
        (fields(("sku", {"grup": "Pool"}, "total", "5")), "Did you mean `group`?"),
        (fields(("sku", {"": "Pool"}, "total", "5")), "no column beside it"),
        (fields(("sku", {}, "total", "1,500")), "without separators"),
        (fields(("sku", {}, "total", "")), "needs a number"),
        (fields(("sku", {}, "total", "-5")), "negative total"),
        (fields(("sku", {}, "percent", "-101")), "more than 100 percent"),
        (fields(("sku", {}, "at_most", "50"), ("sku", {"sku": "b"}, "total", "60")), "asks more of its rows"),
        (fields(("sku", {}, "total", "5"), weighting="top_down"), "decides every row by itself"),
        (fields(importance_sku="0"), "importance must be above zero"),
        (fields(snapshot="soon"), "There is no snapshot soon"),
    ],
)
def test_a_mistake_is_shown_beside_what_was_typed(site, folder, typed, message):
    trial = Trial(site, load_plan(folder / "plan.yaml"), typed)
    assert trial.parameters() is None and message in text_of(trial.page())
    assert trial.page().count("<fieldset>") == len(typed["table"])


def test_backtests_and_tuning_are_shown_and_the_tuned_weights_fill_the_form(tmp_path):
    plan, site = Shop(tmp_path, 5).plan(weighting="relative"), site_of(tmp_path / "out")
    assert "have not been tuned yet" in accuracy.accuracy(site) and "no release yet" in releases.overview(site, [])
    assert [cli(command, plan, "--out", tmp_path / "out")[0] for command in ("backtest", "tune")] == [0, 0]
    said, tuned = text_of(accuracy.accuracy(site)), load_plan(tmp_path / "out/tuned.yaml")
    assert "on the judged snapshots" in said and re.search(r"sku , the team's own \d+\.\d% .* 5 100.0%", said)
    asked = Trial(site, load_plan(plan), {"tuned": ["1"]}).parameters()
    assert changed_plan(load_plan(plan), asked).identity() == tuned.identity() != load_plan(plan).identity()


def test_rows_can_be_picked_by_a_column_that_only_an_override_looks_up(tmp_path):
    (tmp_path / "catalog.csv").write_text("sku,supplier\na,Acme\nb,Other\nc,Third\n")
    plan = {"lookups": [{"path": "catalog.csv", "key": "sku"}]}
    plan["overrides"] = [{"table": "sku", "where": {"supplier": "Acme"}, "total": 2}]
    assert run(tmp_path, {"sku": "sku,units\na,1\nb,2\nc,3\n", "all": "units\n7\n"}, **plan)[0] == 0
    site = site_of(tmp_path / "out")
    page = rows.details(site, site.store.current().id, {"column": ["supplier"], "label": ["Third"], "explain": ["1"]})
    assert re.findall(r"sku: sku=(\w)", page) == ["c"] and '<option value="Other">' in page
