"""The wheel runs the demo with the oldest dependencies that it allows."""

import json
import re
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.version import Version

from tests.support.clone import ROOT, clone, run


@pytest.mark.timeout(900)
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest dependencies have no wheels for it")
def test_the_lowest_stated_versions_run_the_demo(tmp_path):
    uv, source, python = Path(sys.executable).with_name("uv"), clone(tmp_path / "clone"), ".venv/bin/python"
    run(tmp_path, uv, "venv", "--python", sys.executable)
    pip = ("--system-certs", "--python", python)
    run(tmp_path, uv, "pip", "install", *pip, "--resolution", "lowest-direct", source)
    source.rename(tmp_path / "gone")

    listed = json.loads(run(tmp_path, uv, "pip", "list", *pip, "--format", "json"))
    installed = {each["name"]: Version(each["version"]).release for each in listed}
    for stated in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        name, floor = re.match(r"([\w-]+).*?[>=]=([\d.]+)", stated).groups()
        # A floor that another package pushes up would be a claim that nothing tests.
        assert installed[name][: len(Version(floor).release)] == Version(floor).release, stated

    shown = run(tmp_path, "lensq", "demo")
    before, after, regression = (shown.split(f"\n{step}. ")[1].split("\n\n")[0] for step in (3, 4, 6))
    assert "sci-fi-" in before and "western-" not in before
    assert "western-" in after
    assert regression.count("horror-") == 4
    experiment = shown.split("\n7. A simulated experiment")[1]
    assert "Compared with trending, personal converts more" in experiment.split("\n\n")[0].splitlines()[-1]
    assert re.match("Compared with personal, bargains converts more.*but earns less", shown.splitlines()[-1])
