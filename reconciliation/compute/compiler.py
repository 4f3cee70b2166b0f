"""Compiles the kernels when the package is built.

A spot instance also runs this as it boots, if the caller's kernels were built for another kind of machine. It imports
nothing from the package, since the build has none of the package's dependencies.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE.parent
_IS_X86 = platform.machine() == "x86_64"
_SHARED = Path("reconciliation/compute/arrays/_cython")  # Cython's own support code, once for all kernels
_DIRECTIVES = "boundscheck=False,wraparound=False,initializedcheck=False,cdivision=True,auto_pickle=False"
# Neither reordered nor fused arithmetic, so that all machines give the same bits.
_FLAGS = ["-O3", "-g0", "-fPIC", "-DNDEBUG", "-fwrapv", "-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno"]


def _own_compiler() -> list[str] | None:
    """The machine's C compiler, if it has one that works."""
    for command in map(shlex.split, filter(None, [os.environ.get("CC"), "cc", "gcc", "clang"])):
        probe = [*command, "-E", "-x", "c", "-"]
        if (
            shutil.which(command[0])
            and not subprocess.run(probe, input=b"#include <stdlib.h>", capture_output=True).returncode
        ):
            return command
    return None


def requirements() -> list[str]:
    """What must be installed first. Zig ships a C compiler and the C library's headers as a Python package."""
    return ["cython>=3.1", *([] if _own_compiler() else ["ziglang>=0.14"])]


def _c_command() -> list[str]:
    own = _own_compiler()
    headers = {sysconfig.get_path("include"), sysconfig.get_path("platinclude")}
    extra = shlex.split(os.environ.get("CFLAGS", ""))
    folders = [*headers, *(flag[2:] for flag in extra if flag.startswith("-I"))]
    if not any(Path(folder, "Python.h").exists() for folder in folders):
        sys.exit("Building needs Python's headers. Install them: the package is python3-dev, or python3-devel.")
    # SSE 4.2 is what NumPy and pyarrow need too. Zig would otherwise build for this very processor.
    if own:
        command = [*own, *(["-msse4.2"] if _IS_X86 else [])]
    else:
        command = [sys.executable, "-m", "ziglang", "cc", "-mcpu=x86_64_v2" if _IS_X86 else "-mcpu=baseline"]
    linking = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
    return [*command, *_FLAGS, *linking, *(f"-I{folder}" for folder in headers), *extra]


def _target(module: Path, into: Path) -> Path:
    return into / f"{module}{sysconfig.get_config_var('EXT_SUFFIX')}"


def _build(module: Path, into: Path, c_command: list[str]) -> None:
    target = _target(module, into)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".build-", dir=target.parent) as scratch:
        code, built = Path(scratch, f"{module.name}.c"), Path(scratch, target.name)
        if module == _SHARED:
            arguments = [f"--generate-shared={code}"]
        else:
            arguments = [f"--shared={'.'.join(_SHARED.parts)}", f"{module}.pyx", "-o", str(code)]
        subprocess.run([sys.executable, "-m", "cython", "-3", "-X", _DIRECTIVES, *arguments], check=True, cwd=_ROOT)
        subprocess.run([*c_command, str(code), "-o", str(built)], check=True)
        built.replace(target)  # a running process keeps the file that it has loaded


def build(into: Path = _ROOT) -> list[Path]:
    """Bring the compiled kernels under a folder up to date, and return them."""
    sources = sorted(_PACKAGE.rglob("*.pyx"))
    shared_change = max(path.stat().st_mtime for path in (Path(__file__), *_PACKAGE.rglob("*.pxd")))
    changes = {_SHARED: shared_change} | {
        source.relative_to(_ROOT).with_suffix(""): max(source.stat().st_mtime, shared_change) for source in sources
    }
    stale = [
        module
        for module, change in changes.items()
        if not _target(module, into).exists() or _target(module, into).stat().st_mtime < change
    ]
    if stale:
        c_command = _c_command()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda module: _build(module, into, c_command), stale))
    return [_target(module, into) for module in changes]


if __name__ == "__main__":
    if sys.argv[1:] == ["requirements"]:
        print(*requirements(), sep="\n")
    else:
        build()
