"""Makes AWS clients from an Airflow connection. boto3 is imported only when one is needed."""

import time
from collections.abc import Iterable
from functools import lru_cache
from typing import Any


def client(conn_id: str, service: str) -> Any:
    """Make a boto3 client with the connection's credentials, and storage's timeouts and retries."""
    from airflow.providers.amazon.aws.hooks.base_aws import AwsBaseHook

    from reconciliation.storage.s3 import CLIENT_CONFIG

    hook = AwsBaseHook(conn_id, client_type=service)
    # The connection's own settings, such as a proxy or path-style addressing, come last.
    return hook.get_client_type(region_name=hook.region_name, config=CLIENT_CONFIG.merge(hook.config))


def use_connection(conn_id: str, urls: Iterable[str]) -> None:
    """Give storage the connection's credentials, if any of these is on S3."""
    if any(url.startswith("s3://") for url in urls):
        _connect(conn_id, minute=int(time.monotonic() // 60))


@lru_cache(1)
def _connect(conn_id: str, minute: int) -> None:
    """Connect at most once a minute. A client can take a call to STS, but a server must see a changed connection."""
    from reconciliation.storage.s3 import use_client

    use_client(client(conn_id, "s3"))
