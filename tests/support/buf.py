"""Runs buf, which the development extras install beside the interpreter."""

import subprocess
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def buf(*arguments, cwd=ROOT):
    command = [Path(sysconfig.get_path("scripts")) / "buf", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=60)
