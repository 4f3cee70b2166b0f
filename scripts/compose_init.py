"""Sets up the database, the pool, the login, the bucket and the sample, as docker-compose.yaml's `init` service."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError

from reconciliation.cli.sample import write_sample
from reconciliation.storage import locate
from reconciliation_airflow import aws
from reconciliation_airflow.settings import Settings
from scripts.local_airflow import PASSWORDS_FILE, SAMPLE, SET_UP

_STORE_START_SECONDS = 120


def _make_bucket(s3: Any, name: str) -> None:
    """Make the bucket if it is missing. The store may still be starting, so this tries for a while."""
    deadline = time.monotonic() + _STORE_START_SECONDS
    while True:
        try:
            if name not in [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]:
                s3.create_bucket(Bucket=name)
            return
        except (BotoCoreError, ClientError):
            if time.monotonic() > deadline:
                raise
            time.sleep(2)


def main() -> None:
    for command in SET_UP:
        subprocess.run(["airflow", *command], check=True)
    Path(os.environ["AIRFLOW_HOME"], PASSWORDS_FILE).write_text(json.dumps({"admin": os.environ["ADMIN_PASSWORD"]}))
    settings = Settings()
    bucket, _, _ = settings.plan.removeprefix("s3://").partition("/")
    _make_bucket(aws.client(settings.aws_conn_id, "s3"), bucket)
    aws.use_connection(settings.aws_conn_id, [settings.plan])
    if not locate(settings.plan).exists():
        write_sample(locate(settings.plan).parent.url, **SAMPLE)


if __name__ == "__main__":
    main()
