"""Renders a template into one file that needs no network. Everything that a template prints is escaped."""

import base64
import gzip
import math
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from reconciliation.text import amount, key_text, signed


def _or_dash(format_number: Any) -> Any:
    return lambda value: "–" if value is None or not math.isfinite(value) else format_number(value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("reconciliation.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "amount": _or_dash(lambda value: amount(float(f"{value:.4g}") if abs(value) < 1000 else value)),
        "signed": _or_dash(lambda value: signed(float(f"{value:.4g}") if abs(value) < 1000 else value)),
        "figure": _or_dash("{:.3g}".format),
        "percent": _or_dash("{:.1%}".format),
        "signed_percent": _or_dash("{:+z,.1%}".format),
        "count": "{:,.0f}".format,
        "key": key_text,
    }
    return environment


@cache
def chart_library() -> str:
    """Plotly, packed to under half its size. The page unpacks it."""
    script = files("plotly").joinpath("package_data/plotly.min.js").read_bytes()
    return base64.b64encode(gzip.compress(script, 1, mtime=0)).decode()


def plain_numbers(values: Any) -> list[float | None]:
    """Rounded to what a chart can show, and with gaps as JSON has them."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]


def render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(library=chart_library(), **content)
