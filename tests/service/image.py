"""Carries out the Dockerfile's steps in a folder that stands for the image, since no Docker engine is at hand.

A fresh virtual environment stands for the base image's Python. Users and owners are left out.
"""

import os
import re
import shlex
import shutil
import subprocess
import venv
from pathlib import Path

from scripts.local_airflow import CHECKOUT

_IMAGE_PATH = re.compile(r"(?<![\w/:])/(?:opt|usr/src|var/lib|data)\b")
_SHIMS = {"useradd": "", "install": 'for last; do :; done; mkdir -p "$last"'}


def _context(into):
    """Copy what .dockerignore lets through. It first ignores everything, then names what stays, then what does not."""
    everything, *lines = (CHECKOUT / ".dockerignore").read_text().split()
    kept = [line[1:] for line in lines if line.startswith("!")]
    ignored = [line.removeprefix("**/") for line in lines if not line.startswith("!")]
    assert everything == "*" and not any("/" in pattern for pattern in ignored)
    into.mkdir()
    for name in kept:
        _copy(CHECKOUT / name, into / name, ignore=shutil.ignore_patterns(*ignored))
    return into


def _copy(source, target, **options):
    if source.is_dir():
        shutil.copytree(source, target, dirs_exist_ok=True, **options)
    else:
        shutil.copy(source, target)


def _steps():
    lines = (CHECKOUT / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [line.split(maxsplit=1) for line in lines if line and not line.startswith("#")]


class Image:
    def __init__(self, root):
        self.root = self.workdir = root
        python = root / "python"
        venv.create(python, with_pip=True)
        for name, body in _SHIMS.items():
            (root / "shims").mkdir(exist_ok=True)
            (root / "shims" / name).write_text(f"#!/bin/sh\n{body}\n")
            (root / "shims" / name).chmod(0o755)
        self.environment = {"PATH": f"{python}/bin:{root}/shims:/usr/bin:/bin", "HOME": str(root)}
        context = _context(root / "context")
        for instruction, text in _steps():
            self._carry_out(instruction, self.inside(text), context)

    def inside(self, text):
        """Move the absolute paths of a command or a setting into the image's folder."""
        return _IMAGE_PATH.sub(lambda path: f"{self.root}{path[0]}", text)

    def _carry_out(self, instruction, text, context):
        if instruction == "WORKDIR":
            self.workdir = Path(text)
            self.workdir.mkdir(parents=True)
        elif instruction == "COPY":
            source, target = shlex.split(text)
            _copy(context / source, self.workdir / target)
        elif instruction == "RUN":
            # The machine's own settings say where packages come from, and its cache spares the downloads.
            environment = os.environ | {"PATH": self.environment["PATH"], "VIRTUAL_ENV": f"{self.root}/python"}
            command = re.sub(r" --(system|no-cache)(?= )", "", text)
            subprocess.run(["/bin/sh", "-c", command], cwd=self.workdir, env=environment, check=True)
        elif instruction == "ENV":
            self.environment.update(setting.split("=", 1) for setting in shlex.split(text))
        else:
            assert instruction in ("FROM", "USER", "CMD"), f"{instruction} is not carried out here"
