import runpy
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_the_generated_reference_is_current(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/generate.py", tmp_path], check=True)
    for name in ("commands.md", "rpcs.md"):
        kept = (ROOT / "docs/reference" / name).read_text()
        assert (tmp_path / name).read_text().splitlines() == kept.splitlines(), "run `make reference`"


@pytest.fixture(scope="module")
def build():
    return runpy.run_path(str(ROOT / "docs/build.py"))["build"]


def test_the_site_builds_with_search(build, tmp_path):
    build(ROOT, tmp_path)
    assert "--seen-types" in (tmp_path / "search.json").read_text()
    assert (tmp_path / "docs/tasks/files.html").exists()


@pytest.mark.parametrize("target", ["docs/gone.md", "gone.py", "docs/index.md#gone", None])
def test_a_broken_link_fails_the_build(build, tmp_path, target):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/index.md").write_text("# Manual\n")
    (tmp_path / "README.md").write_text(f"# Start\n\nRead [this]({target or 'docs/index.md#manual'}).\n")
    with pytest.raises(SystemExit) if target else nullcontext():
        build(tmp_path, tmp_path / "site")
    assert (tmp_path / "site").exists() == (target is None)
