"""Renders a template into one file that needs no network. Everything that a template prints is escaped."""

import math
import pickle
from contextlib import suppress
from functools import cache
from typing import Any

import jinja2

from reconciliation.release.report.library import chart_library
from reconciliation.text import amount, key_text, signed
from reconciliation.version import __version__


def _or_dash(format_number: Any) -> Any:
    return lambda value: "–" if value is None or not math.isfinite(value) else format_number(value)


class _CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """Kept in the user's own temporary folder, since compiling a template takes longer than a small run's work."""

    @staticmethod
    def if_possible() -> "_CompiledTemplates | None":
        with suppress(OSError, RuntimeError):
            return _CompiledTemplates(pattern=f"reconciliation-{__version__}-{jinja2.__version__}-%s")
        return None

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


@cache
def environment(package: str) -> jinja2.Environment:
    """Set up the templates of a package. They can extend and include those of the report."""
    packages = (package, "reconciliation.release.report", "reconciliation.learning")
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in packages]),
        bytecode_cache=_CompiledTemplates.if_possible(),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "amount": _or_dash(lambda value: amount(float(f"{value:.4g}") if abs(value) < 1000 else value)),
        "signed": _or_dash(lambda value: signed(float(f"{value:.4g}") if abs(value) < 1000 else value)),
        "figure": _or_dash("{:.3g}".format),
        "percent": _or_dash("{:.1%}".format),
        "signed_percent": _or_dash("{:+z,.1%}".format),
        "count": "{:,.0f}".format,
        "key": key_text,
    }
    return templates


def plain_numbers(values: Any) -> list[float | None]:
    """Round to what a chart can show, and give gaps as JSON has them."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]


def render(template: str, **content: Any) -> str:
    compiled = _CompiledTemplates.if_possible()
    library = chart_library(compiled.directory if compiled else None)  # packing it is as slow as compiling
    return environment("reconciliation.release.report").get_template(template).render(library=library, **content)
