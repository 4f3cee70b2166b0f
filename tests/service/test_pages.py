"""The plugin's routes, through Airflow's own API server."""

import json
import re

import pytest

from tests.service.airflow_process import get, routes
from tests.service.sites import Site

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
    paths = [re.sub(r"{\w+}", site.store.current().id, route) for route in airflow.call(routes)]
    assert len(paths) == 3
    assert statuses(airflow, paths, None) == [401] * 3
    assert statuses(airflow, paths, "") == [403] * 3
    assert statuses(airflow, paths, "viewer") == [200] * 3
    assert statuses(airflow, ["/openapi.json", "/docs", "/redoc"], None) == [404] * 3


def test_the_list_shows_text_as_text_and_leads_to_a_sandboxed_report(airflow, site):
    release = site.store.current()
    manifest = release.folder / "manifest.json"
    manifest.write(json.dumps(json.loads(manifest.read()) | {"stand_ins": {"<b>late</b>": "2025-08-25"}}).encode())

    ((_, page, _),) = airflow.call(get, ["/reconciliation/"], "viewer")
    assert ">current<" in page
    assert "&lt;b&gt;late" in page

    ((_, report, headers),) = airflow.call(get, re.findall(r'href="(.*?)"', page), "viewer")
    assert report == (release.folder / "report.html").read().decode()
    assert headers["content-security-policy"] == "sandbox allow-scripts allow-downloads"


def test_nothing_outside_the_store_is_served(airflow, site):
    # Where `..` as a name would lead.
    (site.out / "report.html").write(b"private")
    (site.out / "manifest.json").write((site.store.current().folder / "manifest.json").read())
    (site.out / "release/report.html").write(b"private")
    paths = ["/releases/%2e%2e", "/releases/..%2f..", "/releases/%00", "/runs/%2e%2e/x", "/runs/x/%2e%2e"]
    assert statuses(airflow, paths, "viewer") == [404] * len(paths)
