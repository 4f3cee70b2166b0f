"""The plugin's routes, through Airflow's own API server."""

import json
import re

import pytest
from werkzeug.wrappers import Response

from tests.service.airflow_process import configure, get, parse_files, post, routes
from tests.support.sites import Site

pytestmark = pytest.mark.xdist_group("service")


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("pages"))
    site.reconcile(site.out)
    return site


@pytest.fixture
def site(airflow, published):
    airflow.use(published)
    return published


def statuses(airflow, paths, role):
    return [status for status, _, _ in airflow.call(get, [f"/reconciliation{path}" for path in paths], role)]


def test_every_route_needs_a_login_and_the_right_to_read_the_dag(airflow, site):
    requests = [(method, re.sub(r"{\w+}", site.store.current().id, path)) for method, path in airflow.call(routes)]
    paths = [path for method, path in requests if method == "GET"]
    assert len(paths) == 22
    assert statuses(airflow, paths, None) == [401] * 22
    assert statuses(airflow, paths, "") == [403] * 22
    assert statuses(airflow, ["/openapi.json", "/docs", "/redoc"], None) == [404] * 3
    default_paths = [path for path in paths if not path.startswith("/plans/")]
    refused = {
        path.rpartition("/")[2]: status
        for path, status in zip(default_paths, statuses(airflow, default_paths, "viewer"))
        if status != 200
    }
    assert refused == {"compare": 400, "tuning": 404, "publish": 403, "rollback": 403, "trial": 403}
    for path in (path for method, path in requests if method == "POST"):
        assert [airflow.call(post, f"/reconciliation{path}", role, {})[0] for role in (None, "")] == [401, 403]


def token_of(airflow, role):
    return re.search(r'name="token" value="(.*?)"', airflow.call(get, ["/reconciliation/trial"], role)[0][1])[1]


def test_a_run_starts_only_from_the_pages_own_form_and_only_once(airflow, site):
    airflow.call(parse_files)
    release, form = site.store.current().id, {"token": token_of(airflow, "op")}
    path = f"/reconciliation/releases/{release}/rollback"

    assert airflow.call(post, path, "op", {}) == (403, [])
    assert airflow.call(post, path, "op", {"token": token_of(airflow, "admin")}) == (403, [])
    assert airflow.call(post, path, "viewer", form) == (403, [])
    for origin in ("cross-site", "same-site"):
        assert airflow.call(post, path, "op", form, {"Sec-Fetch-Site": origin}) == (403, [])
    assert airflow.call(post, "/reconciliation/trial", "op", form | {"start": 1, "weighting": "nice"}) == (200, [])

    started = [("reconcile_publish", "an op", {"release": release, "rollback": True})]
    assert [airflow.call(post, path, "op", form) for _ in range(2)] == [(303, started)] * 2
    started.append(("reconcile_weekly", "an op", {"importance_daily_sort": 5}))
    assert airflow.call(post, "/reconciliation/trial", "op", form | {"start": 1, "importance_daily_sort": 5}) == (
        303,
        started,
    )
    assert "Its DAG is paused" in airflow.call(get, ["/reconciliation/"], "viewer")[0][1]


def test_the_list_shows_text_as_text_and_leads_to_a_sandboxed_report(airflow, site):
    release = site.store.current()
    manifest = release.folder / "manifest.json"
    manifest.write(json.dumps(json.loads(manifest.read()) | {"stand_ins": {"<b>late</b>": "2025-08-25"}}).encode())

    ((_, page, _),) = airflow.call(get, ["/reconciliation/"], "viewer")
    assert ">current<" in page
    assert "&lt;b&gt;late" in page

    ((_, report, headers),) = airflow.call(get, re.findall(r'<h2><a href="(.*?)"', page), "viewer")
    assert report == (release.folder / "report.html").read().decode()
    assert headers["content-security-policy"] == "sandbox allow-scripts allow-downloads"


def test_nothing_outside_the_store_is_served(airflow, site):
    # Where `..` as a name would lead.
    (site.out / "report.html").write(b"private")
    (site.out / "manifest.json").write((site.store.current().folder / "manifest.json").read())
    (site.out / "release/report.html").write(b"private")
    paths = ["/releases/%2e%2e", "/releases/..%2f..", "/releases/%00", "/runs/%2e%2e/x", "/runs/x/%2e%2e"]
    assert statuses(airflow, paths, "viewer") == [404] * len(paths)


def test_storage_that_fails_is_named(airflow, cloud):
    airflow.call(configure, {"out": f"{cloud.bucket()}/out"})
    cloud.before = lambda action, request: Response(status=403)
    ((status, page, _),) = airflow.call(get, ["/reconciliation/"], "viewer")
    assert status == 503 and "Storage cannot be reached" in page
