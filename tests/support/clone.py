"""A new clone, and commands run in it by someone who has installed nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness.processes import environment

ROOT = Path(__file__).parents[2]


def clone(folder):
    """The files that git knows or would add, as they are now."""
    listed = ("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for name in subprocess.check_output(listed, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


def release(commit, folder):
    """The files of an earlier release."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this needs the repository's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def newcomer(folder):
    """What changes in the environment: our packages and make's variables are out of reach."""
    others = (each for each in os.environ["PATH"].split(os.pathsep) if not each.startswith(sys.prefix))
    blank = dict.fromkeys(("PYTHONPATH", "VIRTUAL_ENV", "MAKEFLAGS", "ARGS"), "")
    return blank | {"PATH": os.pathsep.join([str(folder / ".venv" / "bin"), *others])}


def run(folder, *command):
    done = subprocess.run(
        command, cwd=folder, env=environment(newcomer(folder)), capture_output=True, text=True
    )
    assert done.returncode == 0, f"{command}\n{done.stdout[-2000:]}{done.stderr[-4000:]}"
    return done.stdout
