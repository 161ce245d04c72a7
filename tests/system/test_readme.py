"""Follows the README from top to bottom, as a new user would."""

import re
import shlex
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness.processes import environment, free_port, lensq, service
from tests.support.serving import fetch

ROOT = Path(__file__).parents[2]


def test_the_readmes_commands_run(kafka, data_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ratings.csv", "movies.csv"):
        Path(name).symlink_to(data_dir / "ml-latest-small" / name)
    http, text = f"127.0.0.1:{free_port()}", (ROOT / "README.md").read_text()
    for theirs, ours in {
        "127.0.0.1:9092": kafka.address,
        "127.0.0.1:50051": f"127.0.0.1:{free_port()}",
        "127.0.0.1:8080": http,
        "--topic ratings": f"--topic {uuid.uuid4().hex}",
    }.items():
        text = text.replace(theirs, ours)

    shown = []
    with ExitStack() as stack:
        for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
            if language == "python":
                done = subprocess.run(
                    [sys.executable, "-c", block], capture_output=True, text=True, env=environment()
                )
                assert done.returncode == 0 and done.stdout, done.stderr
                shown.append(done.stdout)
                continue
            for program, *arguments in (shlex.split(line, comments=True) for line in block.splitlines()):
                if program == "make":
                    # These run the demo and this suite, which have tests of their own.
                    subprocess.run(
                        ["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True
                    )
                elif arguments[0] == "serve":
                    serve = stack.enter_context(service(*arguments, log=tmp_path / "log"))
                    serve.wait_for_output("serving gRPC")
                    serve.wait_for_output("assigned partitions")
                else:
                    shown.append(lensq(*arguments).stdout)
        assert fetch(http, "/")[0] == 200
        assert serve.stop() == 0
    # Whoever likes Star Wars is offered its sequel.
    assert "The Empire Strikes Back" in shown[-2]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            }
