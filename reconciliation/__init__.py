"""The closest non-negative forecasts that add up everywhere.

These names are the whole public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reconciliation.errors import NoResult, ReconcileError, Refused
from reconciliation.version import __version__

if TYPE_CHECKING:
    from reconciliation.api.frames import Result, reconcile
    from reconciliation.api.matrices import Solution, solve
    from reconciliation.api.series import reconcile_series
    from reconciliation.api.stored import StoredConstraints, load_constraints

__all__ = [
    "NoResult",
    "ReconcileError",
    "Refused",
    "Result",
    "Solution",
    "StoredConstraints",
    "__version__",
    "load_constraints",
    "reconcile",
    "reconcile_series",
    "solve",
]

# Imported on first use, so that DAG files and `reconcile --help` do not load the numerical stack.
_HOMES = {
    "api.frames": ("Result", "reconcile"),
    "api.series": ("reconcile_series",),
    "api.stored": ("StoredConstraints", "load_constraints"),
    "api.matrices": ("Solution", "solve"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
