"""Builds lensq-client from the source files of the full distribution, under the same import name."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PATTERNS = (
    *("__init__.py", "answers.py", "errors.py", "limits.py", "requests/*.py"),
    *("events/__init__.py", "events/event.py", "events/rules.py", "events/times.py"),
    *("client/*.py", "v1/*.py", "v1/*.pyi", "v1/*.binpb", "py.typed"),
)


class SharedSources(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        # A source archive carries its own copy of the files.
        package = here / "lensq" if (here / "PKG-INFO").exists() else here.parent / "core" / "lensq"
        included = build_data["force_include"]
        for file in (file for pattern in PATTERNS for file in package.glob(pattern)):
            included[str(file)] = f"lensq/{file.relative_to(package).as_posix()}"
        if self.target_name == "wheel":
            included[str(here / "algorithms.py")] = "lensq/algorithms.py"
