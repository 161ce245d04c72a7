"""Tests lensq at the ends of what pyproject.toml allows: `python -m harness.versions lowest`, or `newest`.

`lowest` takes the oldest Python and each dependency's lower bound. `newest` takes conda-forge's newest Python
and the newest of every dependency. It needs micromamba. Further arguments replace the choice of tests.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]
_UV = Path(sys.executable).with_name("uv")
_TOOLS = (
    "pytest",
    "pytest-timeout",
    "hypothesis",
    "jsonschema",
    "pandas",
    "axe-playwright-python",
    "polars",
    "psutil",
    "trustme",
    "buf-bin",
    "confluent-kafka[avro,json,protobuf]",
)
# Between them these call every dependency.
_TESTS = (
    "tests/core/files",
    "tests/core/sql/test_database.py",
    "tests/core/store/test_released.py",
    "tests/core/placements",
    "tests/core/decoding/test_debezium.py",
    "tests/core/fitting/test_ranges.py",
    "tests/services/cli/test_commands.py",
    "tests/services/cli/test_config.py",
    "tests/services/console/test_drafts.py",
    "tests/services/console/test_guard.py",
    "tests/services/sampler/test_methods.py",
    "tests/services/sampler/test_http.py",
    "tests/services/sampler/test_public.py",
    "tests/services/test_user_tokens.py",
    "tests/stream/test_producer.py",
    "tests/stream/test_security.py",
)


def _run(*command: object) -> None:
    subprocess.run(list(map(str, command)), cwd=_ROOT, check=True)


def install(end: str, folder: Path) -> Path:
    """A new environment in `folder`. Returns its Python."""
    oldest = tomllib.loads((_ROOT / "pyproject.toml").read_text())["project"]["requires-python"].lstrip(">=")
    wanted, resolution = (f"python={oldest}", "lowest-direct") if end == "lowest" else ("python", "highest")
    shutil.rmtree(folder, ignore_errors=True)
    _run(
        "micromamba",
        "create",
        "--yes",
        "--quiet",
        "--prefix",
        folder,
        "--override-channels",
        "--channel",
        "conda-forge",
        wanted,
    )
    python, pins = folder / "bin" / "python", folder / "pins.txt"
    where = ("--quiet", "--system-certs", "--python", python)
    # Pinned first, so that the tools neither raise a dependency nor are taken at their own oldest.
    _run(
        _UV,
        "pip",
        "compile",
        *where,
        "--resolution",
        resolution,
        "--extra",
        "cluster",
        "pyproject.toml",
        "--output-file",
        pins,
    )
    _run(_UV, "pip", "install", *where, "--constraint", pins, ".[cluster]", *_TOOLS)
    return python


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("end", choices=["lowest", "newest"])
    arguments, tests = parser.parse_known_args()
    if not shutil.which("micromamba"):
        sys.exit("install micromamba, which fetches the Python to test with")
    folder = _ROOT / ".venv" / "versions" / arguments.end
    python = install(arguments.end, folder)
    _run(python, "--version")
    print(f"The versions are in {folder / 'pins.txt'}.", flush=True)
    path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.call(
        [python, "-m", "pytest", *(tests or _TESTS)], cwd=_ROOT, env=os.environ | {"PATH": path}
    )


if __name__ == "__main__":
    sys.exit(main())
