"""The wheel, and not the checkout, runs the demo."""

import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

from harness.processes import environment

ROOT = Path(__file__).parents[2]


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "venv")
    packages = Path(sysconfig.get_path("purelib", vars={"base": tmp_path / "venv"}))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(packages)
    assert {path.name for path in packages.iterdir() if path.suffix != ".dist-info"} == {
        "lensq",
        "lensq_services",
        "lensq_stream",
    }
    # The dependencies are borrowed, so the test needs no network. This path does not lead to the checkout.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    shown = call(tmp_path / "venv/bin/python", "-m", "lensq_services", "demo", cwd=tmp_path)
    before, after, regression = (shown.split(f"\n{step}. ")[1].split("\n\n")[0] for step in (3, 4, 6))
    assert "sci-fi-" in before and "western-" not in before
    assert "western-" in after
    assert regression.count("horror-") == 4
