"""Plotly's script, packed to under half its size. The page unpacks it."""

import base64
import zlib
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xxhash

from reconciliation.storage import locate
from reconciliation.storage.documents import Damaged
from reconciliation.storage.scratch import read_scratch, write_scratch


@cache
def chart_library(cache_folder: str | None) -> str:
    plotly = find_spec("plotly")  # importing it is not needed
    if plotly is None or plotly.origin is None:
        raise ModuleNotFoundError("plotly is not installed")
    script = (Path(plotly.origin).parent / "package_data/plotly.min.js").read_bytes()
    kept = locate(cache_folder) / f"reconciliation-charts-{xxhash.xxh3_64_hexdigest(script)}" if cache_folder else None
    if kept:
        with suppress(OSError, Damaged):
            return read_scratch(kept)["script"].tobytes().decode()
    packed = base64.b64encode(zlib.compress(script, 1, wbits=31))
    if kept:
        with suppress(OSError):
            write_scratch(kept, {"script": np.frombuffer(packed, np.uint8)})
    return packed.decode()
