"""Plotly's script, packed to under half its size. The page unpacks it."""

import base64
import zlib
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from importlib.util import find_spec
from pathlib import Path


def _packed() -> str:
    plotly = find_spec("plotly")  # importing it is not needed
    if plotly is None or plotly.origin is None:
        raise ModuleNotFoundError("plotly is not installed")
    script = (Path(plotly.origin).parent / "package_data/plotly.min.js").read_bytes()
    return base64.b64encode(zlib.compress(script, 1, wbits=31)).decode()


@cache
def chart_library() -> Future[str]:
    """Packed on another thread, so that a caller who asks early need not wait later."""
    pool = ThreadPoolExecutor(1)
    packing = pool.submit(_packed)
    pool.shutdown(wait=False)
    return packing
