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


def _installed_compiler() -> list[str] | None:
    """Return the command of the machine's C compiler, if it has one that works."""
    for candidate in (os.environ.get("CC"), "cc", "gcc", "clang"):
        if not candidate:
            continue
        command = shlex.split(candidate)
        if shutil.which(command[0]) and _finds_c_headers(command):
            return command
    return None


def _finds_c_headers(compiler: list[str]) -> bool:
    preprocess = [*compiler, "-E", "-x", "c", "-"]
    return subprocess.run(preprocess, input=b"#include <stdlib.h>", capture_output=True).returncode == 0


def requirements() -> list[str]:
    """List what must be installed first. Zig ships a C compiler and the C library's headers as a Python package."""
    packages = ["cython>=3.1"]
    if not _installed_compiler():
        packages.append("ziglang>=0.14")
    return packages


def _compiler_for_any_processor() -> list[str]:
    """Return a compiler that assumes SSE 4.2 on x86, as NumPy and pyarrow do, and nothing more."""
    installed = _installed_compiler()
    if installed:
        return [*installed, "-msse4.2"] if _IS_X86 else installed
    processor = "x86_64_v2" if _IS_X86 else "baseline"  # Zig would otherwise build for this very processor
    return [sys.executable, "-m", "ziglang", "cc", f"-mcpu={processor}"]


def _c_command() -> list[str]:
    """Return the command that compiles and links one C file, without the file's name."""
    python_includes = {sysconfig.get_path("include"), sysconfig.get_path("platinclude")}
    user_flags = shlex.split(os.environ.get("CFLAGS", ""))
    user_includes = [flag.removeprefix("-I") for flag in user_flags if flag.startswith("-I")]
    if not any(Path(folder, "Python.h").exists() for folder in [*python_includes, *user_includes]):
        sys.exit("Building needs Python's headers. Install them: the package is python3-dev, or python3-devel.")
    linking = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
    includes = [f"-I{folder}" for folder in python_includes]
    return [*_compiler_for_any_processor(), *_FLAGS, *linking, *includes, *user_flags]


def _target(module: Path, into: Path) -> Path:
    return into / f"{module}{sysconfig.get_config_var('EXT_SUFFIX')}"


def _compile(module: Path, into: Path, c_command: list[str]) -> None:
    """Compile one module, which is named by its path from the root without a suffix."""
    target = _target(module, into)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".build-", dir=target.parent) as scratch:
        c_file = Path(scratch, f"{module.name}.c")
        library = Path(scratch, target.name)
        if module == _SHARED:
            arguments = [f"--generate-shared={c_file}"]
        else:
            arguments = [f"--shared={'.'.join(_SHARED.parts)}", f"{module}.pyx", "-o", str(c_file)]
        subprocess.run([sys.executable, "-m", "cython", "-3", "-X", _DIRECTIVES, *arguments], check=True, cwd=_ROOT)
        subprocess.run([*c_command, str(c_file), "-o", str(library)], check=True)
        library.replace(target)  # a running process keeps the file that it has loaded


def _last_changes() -> dict[Path, float]:
    """Return when each module's sources last changed. This file and every .pxd count as sources of all."""
    common_sources = [Path(__file__), *_PACKAGE.rglob("*.pxd")]
    common_change = max(path.stat().st_mtime for path in common_sources)
    changes = {_SHARED: common_change}
    for source in sorted(_PACKAGE.rglob("*.pyx")):
        module = source.relative_to(_ROOT).with_suffix("")
        changes[module] = max(source.stat().st_mtime, common_change)
    return changes


def build(into: Path = _ROOT) -> list[Path]:
    """Bring the compiled kernels under a folder up to date, and return them."""
    changes = _last_changes()
    stale = []
    for module, changed in changes.items():
        target = _target(module, into)
        if not target.exists() or target.stat().st_mtime < changed:
            stale.append(module)
    if stale:
        c_command = _c_command()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            # Drawing the results raises the first failure.
            list(pool.map(lambda module: _compile(module, into, c_command), stale))
    return [_target(module, into) for module in changes]


if __name__ == "__main__":
    if sys.argv[1:] == ["requirements"]:
        print(*requirements(), sep="\n")
    else:
        build()
