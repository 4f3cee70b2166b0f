"""Calls the notifiers that `build_dags` was given, so that each gets its message, and gets it as text."""

import copy
import logging
from typing import Any

from airflow.sdk import BaseHook, BaseNotifier, Context

from reconciliation_airflow.remarks import Remark

log = logging.getLogger(__name__)

_MAIL_SUBJECT = "{{ ti.dag_id }}: {{ ti.task_id }} needs your attention"
_MAIL_BODY = '<p style="white-space: pre-wrap">{{ exception | e }}</p><a href="{{ ti.log_url | e }}">Open the task</a>'


class Attention(Exception):
    """A remark for a notifier, which finds it where it finds a failure's exception. It is never raised."""


def notify(notifier: Any, context: Context, *remarks: Remark) -> None:
    """Tell the notifier of something that is no failure."""
    text = "\n".join(map(" ".join, remarks))
    call_notifiers(notifier, {**context, "exception": Attention(text), "reason": text})


def call_notifiers(notifier: Any, context: Any) -> None:
    """Call the notifier, or each of a list. One that fails must not stop a release."""
    callbacks = notifier if isinstance(notifier, list | tuple) else [notifier]
    for callback in filter(None, callbacks):
        try:
            _ready(callback)({**context})
        except Exception:
            log.exception("The notifier failed.")


def _ready(callback: Any) -> Any:
    """Give a callback that is ready for one message."""
    if not isinstance(callback, BaseNotifier):
        return callback
    # A notifier overwrites its templates as it fills them. A second call would run the first message as a template.
    notifier: Any = copy.copy(callback)
    if hasattr(notifier, "smtp_conn_id"):  # its own default mail names the task, and leaves the message out
        templates = BaseHook.get_connection(notifier.smtp_conn_id).extra_dejson
        if notifier.subject is None and "subject_template" not in templates:
            notifier.subject = _MAIL_SUBJECT
        if notifier.html_content is None and "html_content_template" not in templates:
            notifier.html_content = _MAIL_BODY
    return notifier
