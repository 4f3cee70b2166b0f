"""Prints the compiler flags for Python's headers, which Debian and Ubuntu leave out unless python3-dev is installed.

There, they are unpacked into the given folder, which needs no root. Anywhere else this prints nothing.
"""

import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path


def main(folder: Path) -> None:
    if Path(sysconfig.get_path("include"), "Python.h").exists() or not shutil.which("apt-get"):
        return
    name = f"python{sysconfig.get_python_version()}"
    include = folder / "usr/include"
    if not include.exists():
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "download", "-qq", f"lib{name}-dev"], cwd=folder, stdout=sys.stderr, check=False)
        for package in folder.glob("*.deb"):  # without one, the build says what to install
            subprocess.run(["dpkg-deb", "--extract", package, folder], check=True)
    print(shlex.join([f"-I{include / name}", f"-I{include}"]))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
