"""The `[reconciliation]` section of Airflow's configuration, which the DAGs and the release page share."""

from dataclasses import dataclass

from airflow.sdk.configuration import conf

from reconciliation.errors import Refused
from reconciliation.plan import Plan, load_plan
from reconciliation.storage import Location, locate
from reconciliation_airflow import aws

WEEKLY_DAG = "reconcile_weekly"
_SECTION = "reconciliation"


@dataclass(frozen=True)
class Settings:
    aws_conn_id: str
    schedule: str
    pool: str
    approval: bool
    poll_seconds: float
    retry_seconds: float
    fault: str = ""  # why the configured plan could not be read

    @classmethod
    def read(cls) -> "Settings":
        return cls(
            aws_conn_id=_optional("aws_conn_id", "aws_default"),
            schedule=_optional("schedule", "0 6 * * 1"),
            pool=_optional("pool", "reconciliation"),
            approval=conf.getboolean(_SECTION, "approval", fallback=False),
            poll_seconds=float(_optional("poll_seconds", "30")),
            retry_seconds=float(_optional("retry_seconds", "120")),
        )

    @property
    def plan(self) -> str:
        return _required("plan")

    @property
    def out(self) -> Location:
        return locate(_required("out"))

    def load_plan(self) -> Plan:
        aws.use_connection(self.aws_conn_id, [self.plan])
        return load_plan(self.plan)


def paths_of(plan: Plan) -> list[str]:
    """Where a run reads from."""
    return [file.path for file in [*plan.tables.values(), *plan.lookups, plan.actuals] if file]


def _optional(key: str, default: str) -> str:
    return conf.get(_SECTION, key, fallback=None) or default


def _required(key: str) -> str:
    if value := _optional(key, ""):
        return value
    raise Refused(f"Set `{key}` under [{_SECTION}] in airflow.cfg, or AIRFLOW__{_SECTION.upper()}__{key.upper()}.")
