"""Gives the addresses of the plugin's pages, and the button that leads to one from a task."""

from typing import Any
from urllib.parse import quote

from airflow.sdk import BaseOperatorLink
from airflow.sdk.configuration import conf

PREFIX = "/reconciliation"


def airflow_page(*steps: str) -> str:
    base = conf.get("api", "base_url", fallback=None) or ""
    path = "/".join(quote(step, safe="") for step in steps)
    return f"{base.rstrip('/')}/{path}"


def page(*steps: str) -> str:
    """Return the address of a page of the plugin. Without steps, that is the overview, which ends in a slash."""
    return airflow_page(PREFIX.strip("/"), *(steps or [""]))


class ReportLink(BaseOperatorLink):
    """The button to a task's report. Airflow asks for it as the task ends, so a failed validation has one too."""

    name = "Report"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return operator.report_url
