"""Gives an instance the caller's own code, and a script that runs it and powers off."""

import hashlib
import io
import re
import shlex
import sys
import zipfile
from importlib import metadata
from pathlib import Path

from reconciliation.storage import Location

_PACKAGE = Path(__file__).parents[2]


def ship_code(launch: Location) -> str:
    """Store this very package, with its compiled kernels, for the instance, and return its SHA-256."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in sorted(_PACKAGE.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                archive.write(path, path.relative_to(_PACKAGE.parent))
    (launch / "code.zip").write(buffer.getvalue())
    return hashlib.sha256(buffer.getvalue()).hexdigest()


def _pinned_dependencies() -> list[str]:
    """Pin each required package to the version that the caller has."""
    pins = []
    for requirement in metadata.requires("forecast-reconciliation") or []:
        if "extra ==" in requirement:
            continue
        name = re.split(r"[^\w.-]", requirement, maxsplit=1)[0]
        pins.append(f"{name}=={metadata.version(name)}")
    return pins


def script(
    *, launch: Location, checksum: str, stage: str, run: str, deadline: float, region: str, python: str | None
) -> str:
    """Write the user data. It holds no secret: the instance's role gives it the bucket."""
    values = {
        "LAUNCH": launch.url,
        "CHECKSUM": checksum,
        "STAGE": stage,
        "RUN": run,
        "DEADLINE": str(int(deadline)),
        "REGION": region,
        "PYTHON": python or "",
        "SYSTEM_PYTHON": f"python3.{sys.version_info.minor}",
    }
    lines = [f"{name}={shlex.quote(value)}" for name, value in values.items()]
    lines.append(f"DEPENDENCIES=({shlex.join(_pinned_dependencies())})")
    return "\n".join(["#!/bin/bash", *lines, Path(__file__).with_name("startup.sh").read_text()])
