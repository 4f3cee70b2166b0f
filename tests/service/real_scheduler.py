"""`make test-scheduler`: scheduling, and the planner's pages in Chromium.

The tests run in order on one Airflow, and leave pictures in .screenshots. pytest collects this file only when it is
named.
"""

import re
import threading

import openpyxl
from playwright.sync_api import expect

from reconciliation.plan import load_plan
from reconciliation.release.journal import Journal
from tests.service import scheduler
from tests.service.scheduler import BACKTEST, DAY, EU, MARKUP, PUBLISH, TICK, TUNE, WEEKLY, photograph, until
from tests.support import cli
from tests.support.sites import WEEK

browser, postgres, service, visit = scheduler.browser, scheduler.postgres, scheduler.service, scheduler.visit
PAGE = "/reconciliation/plans/eu/"


def test_a_scheduled_run_waits_for_a_team_solves_on_spot_and_publishes_once_approved(service):
    marker = service.site.sample / f"snapshots/{TICK}/daily_sort/_SUCCESS"
    marker.delete()
    service.call("PATCH", WEEKLY, is_paused=False)
    (run,) = until(lambda: service.runs(WEEKLY, "scheduled"))
    service.reaches(run, "wait.daily_sort", "up_for_reschedule")
    marker.write(b"")

    service.reaches(run, "approve", "awaiting_input")
    assert service.site.store.current() is None

    assert service.answer(run) == "success"
    current = service.site.store.current()
    assert current.manifest.snapshot == str(TICK)
    assert service.asset_events() == [current.id]
    assert (len(service.host.booted), service.cloud.running()) == (1, [])
    assert "[instance]" in str(service.call("GET", f"{run}/taskInstances/solve/logs/1"))


def test_a_manual_run_with_no_logical_date_that_is_killed_leaves_no_instance(service):
    service.host.is_stuck = True
    run = service.trigger(WEEKLY, weighting="proportional")
    service.reaches(run, "solve", "deferred")
    assert service.call("GET", run)["logical_date"] is None
    assert len(service.cloud.running()) == 1

    looks = []
    service.cloud.before = lambda action, request: looks.append(action)
    until(lambda: "DescribeInstances" in looks, 60)  # the trigger is watching

    # While the DAG is paused its teardown cannot run, so only the trigger can end the instance.
    service.call("PATCH", WEEKLY, is_paused=True)
    service.call("PATCH", f"{run}/taskInstances/solve", new_state="failed")
    until(lambda: not service.cloud.running(), 60)
    assert service.tasks(run)["terminate"] is None

    service.call("PATCH", WEEKLY, is_paused=False)
    assert service.outcome(run) == "failed"
    service.host.is_stuck = False


def test_the_form_starts_a_trial(service, visit):
    page = visit("admin")
    before, current = service.runs(WEEKLY, "manual"), service.site.store.current()
    page.goto(WEEKLY)
    page.get_by_role("button", name="Trigger").first.click()
    form = page.get_by_role("dialog")
    form.locator("[name=element_snapshot]").fill(str(TICK - WEEK))
    photograph(page, "form")
    form.get_by_role("button", name="Importance").click()
    form.locator("[name=element_importance_weekly_sku]").fill("25")
    photograph(page, "form-importance")
    form.get_by_role("button", name="Trigger").click()

    (run,) = until(lambda: set(service.runs(WEEKLY, "manual")) - set(before), 60)
    assert service.outcome(run) == "success"
    (trial,) = (release for release in service.site.store.releases() if release.id != current.id)
    assert trial.manifest.snapshot == str(TICK - WEEK)
    assert trial.manifest.plan["tables"]["weekly_sku"]["importance"] == 25
    assert service.site.store.states() == {current.id: "current", trial.id: "trial"}
    assert service.asset_events() == [current.id]


def test_the_ui_shows_the_releases_and_their_reports(service, visit):
    (run,), page = service.runs(WEEKLY, "scheduled"), visit("admin")
    for task in ("validate", "publish"):
        page.goto(f"{run.replace('dagRuns', 'runs')}/tasks/{task}/details")
        link = page.get_by_role("link", name="Report").get_attribute("href")
        photograph(page, f"task-{task}")
        assert page.request.get(link).body() == (service.site.store.current().folder / "report.html").read()

    page.get_by_role("link", name="Releases").click()
    frame = page.frame_locator("iframe")
    expect(frame.get_by_text("trial", exact=True)).to_be_visible()
    photograph(page, "releases")
    frame.get_by_role("link", name=service.site.store.current().id, exact=True).click()
    chart = frame.locator("svg.main-svg").first
    expect(chart).to_be_visible()
    photograph(page, "report")
    chart.scroll_into_view_if_needed()
    photograph(page, "report-charts")


def test_a_backfill_leaves_scores_and_tuning_leaves_the_release_alone(service):
    out = service.site.out
    published = [(out / "latest.json").entry(), *(out / "releases").files()]
    service.call("PATCH", BACKTEST, is_paused=False)
    assert service.outcome(*until(lambda: service.runs(BACKTEST, "scheduled"))) == "success"
    (out / "scores").delete()

    weeks = [TICK - back * WEEK for back in range(6, 1, -1)]  # the first has no snapshot
    span = ["--from-date", str(weeks[0]), "--to-date", f"{weeks[-1]}T23:59"]
    service.airflow.command("backfill", "create", "--dag-id", "reconcile_backtest", *span)

    runs = service.runs(BACKTEST, "backfill")
    assert [service.outcome(run) for run in runs] == ["success"] * 5
    assert [service.tasks(run)["backtest"] for run in runs] == ["skipped", *["success"] * 4]
    scores = " ".join((out / "scores").children())
    assert [str(week) in scores for week in [*weeks, TICK - WEEK]] == [False, *[True] * 4, False]

    service.call("PATCH", TUNE, is_paused=False)
    assert service.outcome(service.trigger(TUNE)) == "success"
    assert (out / "tuned.yaml").exists() and (out / "tuning.html").exists()
    assert [(out / "latest.json").entry(), *(out / "releases").files()] == published


def test_the_tuned_weights_lead_to_a_trial_that_can_be_compared(service, visit):
    page = visit("op")
    page.goto("/reconciliation/accuracy")
    expect(page.get_by_text("on the judged snapshots")).to_be_visible()
    photograph(page, "accuracy")
    page.get_by_role("link", name="Try the tuned weights").click()
    page.get_by_role("button", name="monthly_family").click()
    page.locator("fieldset input[list]").first.fill("Audio")
    page.get_by_label("Number").fill("10")
    page.get_by_role("button", name="Check").click()
    expect(page.get_by_role("status")).to_contain_text("1.1 times their forecast")
    photograph(page, "trial")
    with service.new_run(WEEKLY) as started:
        page.get_by_role("button", name="Start the trial").click()
    assert service.outcome(*started) == "success"
    trial, tuned = service.site.store.releases()[0], load_plan(service.site.out / "tuned.yaml")
    assert trial.manifest.plan["weighting"] == tuned.weighting
    page.get_by_role("link", name="Releases", exact=True).click()
    photograph(page, "overview")
    page.locator(f"section[id='{trial.id}']").get_by_role("link", name="Compare").click()
    expect(page.locator("svg.chart")).to_have_count(5)
    photograph(page, "comparison")


def test_the_schedule_stays_while_s3_does_not_answer(service):
    tasks, released = service.call("GET", f"{WEEKLY}/tasks")["total_entries"], threading.Event()

    def hang(action, request):
        if action.endswith("plan.yaml"):
            released.wait(120)

    service.cloud.before = hang
    service.parsed_again(WEEKLY)
    released.set()
    assert service.call("GET", "/importErrors")["import_errors"] == []
    assert service.call("GET", f"{WEEKLY}/tasks")["total_entries"] == tasks
    assert not service.call("GET", WEEKLY)["is_stale"]


def test_a_second_plan_takes_fridays_folder_and_tells_of_its_warnings(service):
    service.call("PATCH", EU, is_paused=False)
    (run,) = until(lambda: service.runs(EU, "scheduled"))
    assert service.call("GET", run)["logical_date"].startswith(str(TICK - WEEK))
    asked, (release,) = service.asked(run), service.eu.store.releases()
    assert release.manifest.snapshot == str(TICK - 3 * DAY)
    assert release.id in asked["subject"] and "**Warning:**" in asked["body"]
    assert f"reconcile_weekly_eu {release.id} has warnings" in service.told()

    assert service.answer(run) == "success"
    assert service.asset_events("reconciled_forecast_eu") == [release.id] != service.asset_events()
    assert f"**Published** `{release.id}`" in service.note(run) and "**Warning:**" in service.note(run)


def test_a_typo_in_the_plan_leaves_an_open_run_alone(service):
    late = service.eu.folder / f"{TICK - 10 * DAY}/group.csv"
    content = late.read_bytes()
    late.unlink()
    run = service.trigger(EU, snapshot=str(TICK - 10 * DAY), publish=True)
    service.reaches(run, "wait.group", "up_for_reschedule")
    service.eu.write_plan(weigting="relative")
    service.parsed_again(EU)
    assert service.call("GET", "/importErrors")["import_errors"] == []
    service.eu.plan.write_text(
        service.eu.plan.read_text().replace("weigting", "weighting").replace("group.csv", "grup.csv")
    )
    late.write_bytes(content)

    assert service.answer(run) == "success"
    service.eu.write_plan()
    assert "removed" not in service.tasks(run).values()
    assert "kept the plan of its start" in service.note(run)
    assert all(
        f"the newer snapshot {TICK - 3 * DAY} is published" in said for said in (service.note(run), service.told())
    )


def test_a_cleared_run_takes_the_new_plan_and_its_release_gets_its_own_approval(service, visit):
    service.eu.write_plan(importance=50)
    page, store = visit("op"), service.eu.store
    page.goto(EU)
    page.get_by_role("button", name="Trigger").first.click()
    page.get_by_role("dialog").locator("[name=element_publish] + *, label:has([name=element_publish])").first.click()
    with service.new_run(EU) as started:
        page.get_by_role("dialog").get_by_role("button", name="Trigger").click()
    (run,), current = started, store.current()
    first = service.asked(run)["subject"]
    page.goto(f"{run.replace('dagRuns', 'runs')}/tasks/approve/required_actions")
    expect(page.get_by_role("link", name="the report")).to_be_visible()
    assert page.locator("img[src=x], a[href*=':9/']").count() == 0
    photograph(page, "approval")

    service.eu.write_plan(importance=7)
    with service.new_run(f"{PUBLISH}_eu", "operator_triggered") as started:
        service.clear_from(run, "open_run")
    newest = store.releases()[0]
    assert newest.manifest.plan["tables"]["group"]["importance"] == 7 and newest.id not in first
    assert (service.outcome(run), store.current().id) == ("success", current.id)
    assert "Not published yet" in service.note(run)
    page.goto(run.replace("dagRuns", "runs"))
    photograph(page, "note")
    assert newest.id in service.asked(*started)["subject"]
    assert (service.answer(*started), store.current().id) == ("success", newest.id)

    # Nor does an approval serve a release that is made behind its back.
    run = service.trigger(EU, publish=True, importance_group=8)
    service.asked(run)
    service.eu.write_plan(importance=7, epsilon=2)
    for task in ("open_run", "constraints", "solve", "validate", "store_release"):
        service.clear_from(run, task, downstream=False)
        service.reaches(run, task, "success")
    assert (service.answer(run), store.current().id) == ("failed", newest.id)
    assert "The approval was for" in service.note(run)
    service.eu.write_plan()


def test_an_operator_tries_an_override_publishes_it_and_rolls_back(service, visit):
    page, store = visit("op"), service.eu.store
    before, events = store.current(), service.asset_events("reconciled_forecast_eu")
    page.get_by_role("link", name="Releases").click()
    frame = page.frame_locator("iframe")
    frame.get_by_role("link", name="eu", exact=True).click()
    expect(frame.get_by_role("link", name="Releases of eu")).to_be_visible()
    frame.get_by_role("link", name="New trial").click()
    frame.get_by_role("button", name="group").click()
    rows = frame.locator("fieldset")
    rows.locator("input[list]").first.fill("Pol")
    rows.get_by_label("These rows must").select_option("total")
    rows.get_by_label("Number").fill("600")
    frame.get_by_role("button", name="Start the trial").click()
    expect(frame.get_by_role("alert")).to_contain_text("has no `group` Pol")
    photograph(page, "mistake")
    rows.locator("input[list]").first.fill(MARKUP)
    with service.new_run(EU) as started:
        frame.get_by_role("button", name="Start the trial").click()
    assert service.outcome(*started) == "success"

    trial = store.releases()[0]
    frame.get_by_role("link", name="Refresh").click()
    card = frame.locator(f"section[id='{trial.id}']")
    expect(card).to_contain_text("started by op")
    expect(card).to_contain_text(MARKUP)
    card.get_by_role("link", name="Compare").click()
    frame.get_by_role("link", name="Why?").first.click()
    expect(frame.locator("pre")).to_contain_text("pulled it by")
    assert frame.locator("img").count() == 0
    photograph(page, "details")
    with page.expect_download() as download:
        frame.get_by_role("button", name="Download for Excel").click()
    with download.value.path().open("rb") as file:
        assert MARKUP in [cell.value for cell in openpyxl.load_workbook(file).active[2]]

    frame.get_by_role("link", name="Publish…").click()
    photograph(page, "confirmation")
    with service.new_run(f"{PUBLISH}_eu") as started:
        frame.get_by_role("button", name="Publish").click()
    assert (service.answer(*started), store.current().id) == ("success", trial.id)

    frame.get_by_role("link", name="Refresh").click()
    frame.locator(f"section[id='{before.id}']").get_by_role("link", name="Roll back").click()
    with service.new_run(f"{PUBLISH}_eu") as started:
        frame.get_by_role("button", name="Roll back").click()
    assert (service.answer(*started), store.current().id) == ("success", before.id)
    frame.get_by_role("link", name="Refresh").click()
    expect(card.locator(".state")).to_have_text("withdrawn")
    photograph(page, "withdrawn")
    assert service.asset_events("reconciled_forecast_eu") == [*events, trial.id, before.id]
    done = [(event.action, event.who) for event in Journal(store.out, trial.id).events()]
    assert done == [("made", "op"), ("approved", "admin"), ("published", "op")]
    assert (
        service.call("GET", "/eventLogs?event=trigger_dag_run&owner=op&dag_id=reconcile_publish_eu")["total_entries"]
        == 2
    )


def test_a_viewer_only_reads_and_nobody_else_does_that(service, visit):
    runs, trial = service.runs(f"{PUBLISH}_eu", "manual"), service.eu.store.releases()[0]
    viewer, target = visit("viewer"), f"{PAGE}releases/{trial.id}/rollback"
    viewer.goto(PAGE)
    expect(viewer.get_by_role("link", name="Compare").first).to_be_visible()
    assert viewer.get_by_role("link", name=re.compile("Publish|Roll back|New trial")).count() == 0
    assert [viewer.goto(path).status for path in (target, f"{PAGE}trial")] == [403, 403]
    assert [visit(None).goto(path).status for path in (PAGE, target)] == [401, 401]

    # A link only asks. A form on another port of this host gets the cookie, and is refused.
    operator = visit("op")
    assert operator.goto(target).status == 200
    operator.route(f"{service.cloud.url}/*", lambda route: route.fulfill(content_type="text/html", body="<p>"))
    operator.goto(f"{service.cloud.url}/other")
    operator.set_content(f'<form method="post" action="{service.airflow.url}{target}"><button>Go</button></form>')
    with operator.expect_response(f"**{target}") as answer:
        operator.get_by_role("button").click()
    assert answer.value.status == 403 and service.runs(f"{PUBLISH}_eu", "manual") == runs


def test_a_rollback_from_the_command_line_reaches_the_consumers(service):
    events = service.asset_events("reconciled_forecast_eu")
    with service.new_run(f"{PUBLISH}_eu", "asset_triggered") as started:
        assert cli("rollback", service.eu.store.out)[0] == 0
    assert service.outcome(started[0]) == "success"
    assert (
        service.asset_events("reconciled_forecast_eu") == [*events, events[0]]
        and service.eu.store.current().id == events[0]
    )
