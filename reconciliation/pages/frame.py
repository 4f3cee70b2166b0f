"""What every page knows of its plan and its reader."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.release.report.page import environment
from reconciliation.release.store import Store

Fields = Mapping[str, list[str]]  # of a form or a query, each with all its values


def first(fields: Fields, name: str) -> str:
    """Give a field's first value, or nothing if it has none."""
    return next(iter(fields.get(name, [])), "")


class RunSummary(NamedTuple):
    kind: str
    time: str
    who: str | None
    state: str
    url: str
    remarks: list[list[str]]  # each a lead and its detail


@dataclass(frozen=True)
class Site:
    """The pages of one plan, as one reader sees them."""

    store: Store
    name: str | None  # of the plan, among several
    link: Callable[..., str]  # from the steps of a path
    allowed: set[str] = field(default_factory=set)  # the kinds of run that the reader may start
    token: str = ""  # shows that a form came from here
    plans: Mapping[str, str] = field(default_factory=dict)  # the others' names and addresses
    limits: Limits = DEFAULT_LIMITS

    def page(self, template: str, **content: Any) -> str:
        return environment("reconciliation.pages").get_template(f"{template}.html").render(site=self, **content)

    def refusal(self, message: str) -> str:
        return self.page("refusal", message=message)
