import runpy
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

import lensq
from lensq import algorithms

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    subprocess.run([sys.executable, ROOT / "docs/generate.py", folder], check=True)
    return folder


@pytest.mark.parametrize("name", ["commands.md", "rpcs.md", "python.md", "placement.md"])
def test_the_generated_reference_is_current(generated, name):
    kept = (ROOT / "docs/reference" / name).read_text()
    assert (generated / name).read_text().splitlines() == kept.splitlines(), "run `make reference`"


def test_the_python_reference_has_the_public_names_and_no_others(generated):
    page = (generated / "python.md").read_text()
    assert [name for name in (*lensq.__all__, *algorithms.__all__) if f"### {name}\n" not in page] == []
    assert "def set_types(" in page and "def recommend(" in page
    assert "def read_row(" not in page and "def is_public(" not in page


def test_the_index_lists_every_page():
    index = (ROOT / "docs/index.md").read_text()
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/**/*.md")}
    assert [page for page in pages - {"index.md"} if f"({page})" not in index] == []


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
