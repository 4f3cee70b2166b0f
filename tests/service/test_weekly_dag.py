"""The DAGs on a folder, with a local solve."""

import datetime as dt
import re
import subprocess
import sys

import pytest

from reconciliation.release.journal import Journal
from reconciliation.storage import locate
from reconciliation.storage.documents import write_document
from scripts.local_airflow import CHECKOUT, LocalAirflow
from tests.service.airflow_process import form_examples, messages_of_two_calls, run_with_mail, time_limits, weekly_tasks
from tests.support.mail import mail_server
from tests.support.sites import SNAPSHOT, WEEK, Site, tables_of

pytestmark = pytest.mark.xdist_group("service")


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, snapshots=2).keep_tables("daily_sort", "monthly_family")


def test_the_dag_file_parses_without_the_data_or_the_numerical_stack(site, tmp_path):
    (site.sample / "snapshots").delete()
    program = (
        "import runpy, sys; dags = runpy.run_path(sys.argv[1]);"
        "print(*(dags[name].dag_id for name in ('weekly', 'backtest', 'tune')), dags['weekly'].get_task('solve').pool,"
        "*sorted({'numpy', 'scipy', 'pandas', 'pyarrow', 'boto3'} & set(sys.modules)))"
    )
    environment = LocalAirflow(tmp_path / "airflow", site.plan, site.out).environment
    printed = subprocess.check_output([sys.executable, "-c", program, CHECKOUT / "dags/reconcile.py"], env=environment)
    assert printed.splitlines()[-1] == b"reconcile_weekly reconcile_backtest reconcile_tune reconciliation"


def test_rules_and_smoothing_go_through_the_stages_as_on_the_command_line(airflow, site, tmp_path):
    before = {"table": "monthly_family", "lag": 1, "factor": 1.01}
    rule = {"name": "growth", "by": ["family", "month"], "sum": ["monthly_family"], "at_most": [before]}
    site.edit_plan(tables={"daily_sort": {"smooth": 0.9}}, rules=[rule])
    assert airflow.run(site, publish=True).state == "success"
    release = site.store.current()
    assert release.manifest.rules[0].binding and tables_of(release) == tables_of(
        site.reconcile(locate(tmp_path / "local"))
    )


def test_a_file_of_overrides_applies_beside_those_of_the_form(airflow, site):
    (site.plan.parent / "agreed.csv").write(b"table,at_most,owner\nmonthly_family,60000,finance\n")
    site.edit_plan(overrides=[{"path": "agreed.csv"}])
    run = airflow.run(site, publish=True, overrides=[{"table": "monthly_family", "at_least": 5e4, "owner": "sales"}])
    assert run.state == "success"
    assert site.store.current().manifest.overrides == [
        "override of monthly_family (all rows) to at most 60,000 (by finance; agreed.csv, line 2)",
        "override of monthly_family (all rows) to at least 50,000 (by sales)",
    ]


def test_a_manual_run_is_a_trial_of_the_form_until_it_is_published(airflow, site):
    form = {"importance_daily_sort": 7, "overrides": [{"table": "monthly_family", "total": 5e4}]}
    trial = airflow.run(site, **form)

    (release,) = site.store.releases()
    assert (trial.state, trial.tasks["publish"], trial.asset_events) == ("success", "skipped", [])
    assert site.store.current() is None
    assert release.manifest.snapshot == str(SNAPSHOT)
    assert release.manifest.plan["tables"]["daily_sort"]["importance"] == 7
    assert tables_of(release)["monthly_family"]["units"].to_numpy().sum() == pytest.approx(5e4)

    (made,) = Journal(site.out, release.id).events()
    assert made.details[0] == "the importance of daily_sort was 1,000, is 7" and len(made.details) == 2
    assert trial.note == f"Outcome: **Stored as a trial:** `{release.id}`"

    published = airflow.run(site, publish=True, **form)

    assert site.store.states() == {release.id: "current"}
    assert published.asset_events == [{"release": release.id, "url": release.folder.url, "snapshot": str(SNAPSHOT)}]
    assert published.links["publish"].endswith(f"/reconciliation/releases/{release.id}")

    older = airflow.run(site, logical_date=dt.datetime.combine(SNAPSHOT - WEEK, dt.time(6), dt.UTC), publish=True)

    assert (older.state, older.asset_events) == ("success", [])
    assert {stored.manifest.snapshot for stored in site.store.releases()} == {str(SNAPSHOT), str(SNAPSHOT - WEEK)}
    assert site.store.current().id == release.id
    assert all(
        f"the newer snapshot {SNAPSHOT} is published" in said for said in (older.note, older.notified["publish"])
    )

    (earlier,) = (stored for stored in site.store.releases() if stored.id != release.id)
    refused = airflow.run(site, "reconcile_publish", release=earlier.id)
    assert (refused.state, refused.asset_events) == ("failed", []) and "Roll back to it" in refused.note

    back = airflow.run(site, "reconcile_publish", release=earlier.id, rollback=True)
    assert [event["release"] for event in back.asset_events] == [earlier.id]
    assert site.store.states() == {earlier.id: "current", release.id: "withdrawn"} and not site.store.has_news()

    site.store.rollback(release.id)
    assert site.store.has_news()
    assert [event["release"] for event in airflow.run(site, "reconcile_publish").asset_events] == [release.id]
    assert not site.store.has_news()


def test_the_forms_examples_work_and_warnings_reach_the_note_and_the_notifier(airflow, tmp_path):
    airflow.use(site := Site(tmp_path, snapshots=2).keep_tables("daily_sort", "monthly_family"))
    run = airflow.run(site, weighting="learned", **airflow.call(form_examples))

    (release,) = site.store.releases()
    assert (run.state, release.manifest.learned.snapshots) == ("success", [str(SNAPSHOT - WEEK)])
    assert "**Warning:** `'learned' has too little history" in run.note
    assert "`learned` has too little history" in run.notified["store_release"]


def test_the_form_sets_factors_caps_the_sales_so_far_and_whole_units(airflow, site):
    cap = {"table": "monthly_family", "at_most": 35_000}
    trial = airflow.run(site, overrides=[cap], factors={"daily_sort": 1.0001}, to_date="off", whole_units="on")

    (release,) = site.store.releases()
    plan, units = release.manifest.plan, tables_of(release)["monthly_family"]["units"].to_numpy()
    assert (trial.state, plan["tables"]["daily_sort"]["factor"], plan["actuals"]["to_date"]) == (
        "success",
        1.0001,
        False,
    )
    assert units.sum() == 35_000 and not (units % 1).any() and release.manifest.caps[0].binds == "at_most"


@pytest.mark.parametrize(
    ("conf", "message"),
    [
        ({"publsh": True}, "Did you mean `publish`?"),
        ({"snapshot": "2025-09-02"}, f"The newest are: {SNAPSHOT}"),
        ({"overrides": [{"table": "../other", "total": 1}]}, "there is no table `../other`"),
    ],
)
def test_a_wrong_parameter_is_refused_at_once(airflow, site, conf, message):
    run = airflow.run(site, **conf)
    assert (run.state, run.tries["choose_snapshot"]) == ("failed", 1)
    assert message in run.notified["choose_snapshot"]
    assert site.out.files() == []


def test_a_late_team_is_named_unless_its_previous_snapshot_may_stand_in(airflow, site):
    (site.sample / f"snapshots/{SNAPSHOT}/daily_sort/_SUCCESS").delete()
    site.edit_plan(delivery={"wait_hours": 0})

    late = airflow.run(site, snapshot=str(SNAPSHOT))

    assert (late.state, late.tries["wait.daily_sort"], site.store.releases()) == ("failed", 1, [])
    assert list(late.notified) == ["wait.daily_sort"]
    assert "daily_sort is late" in late.notified["wait.daily_sort"]

    site.edit_plan(tables={"daily_sort": {"stand_in": True}})
    run = airflow.run(site, snapshot=str(SNAPSHOT))
    assert run.state == "success"
    assert site.store.releases()[0].manifest.stand_ins == {"daily_sort": str(SNAPSHOT - WEEK)}
    assert all(f"{SNAPSHOT - WEEK} stands in" in told for told in (run.note, run.notified["store_release"]))
    assert f"that of {SNAPSHOT} is not complete" in airflow.run(site).note


def test_the_manuals_notifier_mails_the_message_as_text(airflow, site):
    blocks = re.findall(r"```python\n(.*?)```", (CHECKOUT / "docs/airflow.md").read_text(), re.DOTALL)
    (example,) = (block for block in blocks if "SmtpNotifier" in block)
    airflow.use(site)
    with mail_server() as (port, messages):
        assert airflow.call(run_with_mail, example, port, {"<b>{{ 6 * 7 }}": 1}) == "failed"
    (message,) = messages
    assert message["Subject"] == "reconcile_weekly: choose_snapshot needs your attention"
    assert "&lt;b&gt;{{ 6 * 7 }}" in message.get_body().get_content()


def test_each_call_of_a_notifier_sends_its_own_message(airflow):
    assert airflow.call(messages_of_two_calls, "{{ 6 * 7 }}", "second") == ["{{ 6 * 7 }}", "second"]


def test_a_limit_on_run_time_lets_no_approval_expire(airflow, site):
    airflow.use(site)
    assert airflow.call(time_limits, "approve") == (None, None)
    assert airflow.call(time_limits, "solve") == (dt.timedelta(hours=1), None)


def test_a_broken_plan_keeps_its_tasks_and_fails_a_new_run_with_its_cause(airflow, site):
    airflow.run(site, publsh=True)
    tasks = airflow.call(weekly_tasks)
    site.plan.write(site.plan.read() + b"\nweigting: absolute")
    assert "pull.daily_sort" in tasks and airflow.call(weekly_tasks) == tasks
    assert {"wait.gone", "pull.gone"} < set(airflow.call(weekly_tasks, "wait.gone"))
    run = airflow.run(site)

    assert (run.state, run.tries["choose_snapshot"]) == ("failed", 1)
    assert "Did you mean `weighting`?" in run.notified["choose_snapshot"]


def test_each_plan_has_its_own_ids_asset_and_folder(site, tmp_path):
    program = (
        "import sys; from reconciliation_airflow.dags import build_dags;"
        "dags = build_dags(name='eu', plan=sys.argv[1], schedule=None); publish = dags[0].get_task('publish');"
        "print(*(dag.dag_id for dag in dags), dags[0].schedule, publish.outlets[0].name, publish.settings.out,"
        "*(task for task in dags[0].task_ids if task.startswith('pull')))"
    )
    environment = LocalAirflow(tmp_path / "airflow", "other.yaml", site.out).environment
    printed = subprocess.check_output([sys.executable, "-c", program, site.plan.url], env=environment, text=True)
    assert printed.splitlines()[-1].split() == [
        *(f"reconcile_{kind}_eu" for kind in ("weekly", "backtest", "tune")),
        *("None", "reconciled_forecast_eu", f"{site.out}/plans/eu", "pull.daily_sort", "pull.monthly_family"),
    ]


def test_another_plans_folder_is_refused(airflow, site):
    write_document(site.out / "airflow.json", {"dag": "reconcile_weekly_eu"})
    assert "holds the releases of reconcile_weekly_eu" in airflow.run(site, "reconcile_backtest").notified["backtest"]


def test_a_refused_table_fails_without_a_retry(airflow, site):
    site.edit_plan(tables={"monthly_family": {"value": "unitz"}})
    run = airflow.run(site)
    assert (run.state, run.tries["pull.monthly_family"], run.tasks["solve"]) == ("failed", 1, "upstream_failed")
    assert "unitz" in run.notified["pull.monthly_family"]


def test_a_backtest_scores_a_snapshot_and_skips_a_week_without_one(airflow, site):
    skipped = airflow.run(site, "reconcile_backtest", snapshot=str(SNAPSHOT - 5 * WEEK))
    assert (skipped.state, skipped.tasks) == ("success", {"backtest": "skipped"})

    scored = airflow.run(site, "reconcile_backtest", snapshot=str(SNAPSHOT - WEEK))
    assert scored.tasks == {"backtest": "success"}
    assert any(entry.url.endswith(".parquet") for entry in (site.out / "scores").files())
    assert site.store.releases() == []
