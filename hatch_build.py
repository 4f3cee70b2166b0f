"""The build step that compiles the kernels. `reconciliation/compute/compiler.py` does the work."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_COMPILER = runpy.run_path(str(Path(__file__).parent / "reconciliation/compute/compiler.py"))


class Kernels(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return _COMPILER["requirements"]()

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            _COMPILER["build"]()
            return
        # A wheel gets its own build: those in the checkout may have been made with other flags.
        folder = Path(self._scratch.name)
        build_data["force_include"] |= {str(one): str(one.relative_to(folder)) for one in _COMPILER["build"](folder)}
        build_data |= {"pure_python": False, "infer_tag": True}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
