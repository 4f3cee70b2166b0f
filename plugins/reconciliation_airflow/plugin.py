"""Adds the planner's pages and the runs' notes to Airflow. Airflow finds this by the package's entry point."""

from typing import Any

from airflow.plugins_manager import AirflowPlugin

from reconciliation_airflow import links, notes


class _Pages:
    """Imports the pages at the first request. Every task loads the plugins too, and needs no API server."""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        from reconciliation_airflow.pages import app

        await app(scope, receive, send)


class ReconciliationPlugin(AirflowPlugin):
    """Registers the listener, the pages and their entry in the side bar."""

    name = "reconciliation"
    listeners = [notes]
    fastapi_apps = [{"name": "Reconciliation", "app": _Pages(), "url_prefix": links.PREFIX}]
    external_views = [{"name": "Releases", "href": links.page(), "destination": "nav", "url_route": "releases"}]
