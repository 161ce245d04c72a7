"""Node, and the TypeScript client as it is built."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
CLIENT = ROOT / "typescript"


def run(*command, cwd=CLIENT, **environment):
    if shutil.which("npm") is None:
        missing = pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip
        missing("install Node 20 or newer to test the TypeScript client")
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build():
    """The client and the storefront. Another pytest process may be building them too."""
    with open(CLIENT / "package.json") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        run("make", "javascript", cwd=ROOT)
