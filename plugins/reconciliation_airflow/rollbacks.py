"""Watches for a rollback from the command line, which cannot tell Airflow itself."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from airflow.triggers.base import BaseEventTrigger, TriggerEvent
from asgiref.sync import sync_to_async

from reconciliation.release.store import Store
from reconciliation_airflow.settings import Settings

_SHORTEST_PAUSE_SECONDS = 15


class RollbackTrigger(BaseEventTrigger):
    """Fires until a run has announced the rollback."""

    def __init__(self, name: str | None, out: str | None) -> None:
        super().__init__()
        self.settings = Settings(name, own_out=out)

    def serialize(self) -> tuple[str, dict[str, Any]]:
        return f"{__name__}.RollbackTrigger", {"name": self.settings.name, "out": self.settings.own_out}

    async def run(self) -> AsyncIterator[TriggerEvent]:
        is_connected = False
        while True:
            # The pause comes first, while the last run does its work.
            await asyncio.sleep(max(2 * self.settings.poll_seconds, _SHORTEST_PAUSE_SECONDS))
            try:
                if not is_connected:
                    await sync_to_async(self.settings.connect)()
                    is_connected = True
                if await asyncio.to_thread(Store(self.settings.out).has_news):
                    break
            except Exception as error:
                self.log.warning("Could not look for a rollback: %s", error)
                is_connected = False
        yield TriggerEvent({"plan": self.settings.name})
