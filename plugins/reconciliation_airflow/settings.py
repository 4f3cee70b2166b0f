"""Reads the `[reconciliation]` section of Airflow's configuration, for one plan's DAGs and its pages."""

import re
from dataclasses import dataclass
from typing import Any

from airflow.sdk import Asset
from airflow.sdk.configuration import conf

from reconciliation.errors import Refused
from reconciliation.plan import Plan, load_plan
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import encode, read_document
from reconciliation_airflow import aws, links

NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}")
KINDS = ("weekly", "backtest", "tune", "publish")  # of DAG
_SECTION = "reconciliation"


@dataclass(frozen=True)
class Settings:
    """One plan's settings. The fields are what `build_dags` was given, and take the configuration's place."""

    name: str | None = None
    own_plan: str | None = None
    own_out: str | None = None
    notifier: Any = None

    def dag_id(self, kind: str) -> str:
        return self.named(f"reconcile_{kind}")

    def named(self, stem: str) -> str:
        """Add the plan's name, if it has one, to the id of a DAG, an asset or a variable."""
        return f"{stem}_{self.name}" if self.name else stem

    @property
    def asset(self) -> Asset:
        return Asset(self.named("reconciled_forecast"))

    def page(self, *steps: str) -> str:
        return links.page("plans", self.name, *(steps or [""])) if self.name else links.page(*steps)

    @property
    def plan(self) -> str:
        return self.own_plan or _required("plan")

    @property
    def out(self) -> Location:
        if self.own_out:
            return locate(self.own_out)
        root = locate(_required("out"))
        return root / "plans" / self.name if self.name else root

    @property
    def aws_conn_id(self) -> str:
        return optional("aws_conn_id", "aws_default")

    @property
    def pool(self) -> str:
        return optional("pool", "reconciliation")

    @property
    def approval(self) -> bool:
        return conf.getboolean(_SECTION, "approval", fallback=False)

    @property
    def poll_seconds(self) -> float:
        return float(optional("poll_seconds", "30"))

    def connect(self, plan: Plan | None = None) -> None:
        """Give storage the connection's credentials, for the output folder and all that the plan reads."""
        aws.use_connection(self.aws_conn_id, [self.out.url, *(paths_of(plan) if plan else [])])

    def load_plan(self) -> Plan:
        """Read the plan as it is now."""
        aws.use_connection(self.aws_conn_id, [self.plan])
        return load_plan(self.plan)

    def connected_plan(self) -> Plan:
        """Read the plan as it is now, and make storage ready for its tables."""
        plan = self.load_plan()
        self.connect(plan)
        return plan

    def reserve_out(self) -> None:
        """Mark the output folder as this plan's. Two plans in one folder would take turns as the current release."""
        file = self.out / "airflow.json"
        dag_id = self.dag_id("weekly")
        if not file.exists():
            file.replace_if(None, encode({"dag": dag_id}))
        owner = read_document(file)["dag"]
        if owner != dag_id:
            raise Refused(
                f"{self.out} holds the releases of {owner}. Give each plan its own `out`. "
                f"If that DAG has only been renamed, delete {file}."
            )


def paths_of(plan: Plan) -> list[str]:
    """List the paths that a run reads from."""
    files = [*plan.tables.values(), *plan.lookups, *plan.successors, *plan.override_files, plan.actuals]
    return [file.path for file in files if file]


def optional(key: str, default: str) -> str:
    """Read a setting, with a default if it is absent or empty."""
    return conf.get(_SECTION, key, fallback=None) or default


def _required(key: str) -> str:
    value = optional(key, "")
    if value:
        return value
    raise Refused(f"Set `{key}` under [{_SECTION}] in airflow.cfg, or AIRFLOW__{_SECTION.upper()}__{key.upper()}.")
