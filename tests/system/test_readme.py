"""Follows the README from top to bottom in a new clone, with only what its commands install."""

import re
import shlex
from contextlib import ExitStack

import pytest

from harness.processes import Process, free_port
from tests.support.clone import ROOT, clone, newcomer, run
from tests.support.serving import fetch


@pytest.mark.timeout(900)
@pytest.mark.usefixtures("kafka")  # For the skip without Java. The README starts a broker of its own.
def test_the_readmes_commands_run(data_dir, tmp_path):
    folder = clone(tmp_path / "clone")
    for name in ("ratings.csv", "movies.csv"):
        (folder / name).symlink_to(data_dir / "ml-latest-small" / name)
    ports, text = {port: free_port() for port in (9092, 50051, 8080)}, (ROOT / "README.md").read_text()
    for theirs, ours in ports.items():
        text = text.replace(f"127.0.0.1:{theirs}", f"127.0.0.1:{ours}")

    shown, running = {}, []
    with ExitStack() as stack:

        def start(*command, until):
            process = Process(command, tmp_path / f"{command[1]}.log", newcomer(folder), cwd=folder)
            # SIGKILL would leave make's broker behind.
            stack.callback(process.stop)
            for line in until:
                process.wait_for_output(line, timeout=300)
            running.append(process)

        for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
            if language == "python":
                shown[block] = run(folder, "python", "-c", block)
                assert shown[block]
                continue
            for line in block.replace("\\\n", "").splitlines():
                match command := shlex.split(line, comments=True):
                    case ["make", "test"]:
                        run(folder, *command, "--dry-run")
                    case ["make", "kafka"]:
                        start(*command, f"ARGS=--port {ports[9092]}", until=["Kafka is listening"])
                    case ["lensq", "serve", *_]:
                        start(*command, until=["serving gRPC", "assigned partitions"])
                    case [".", ".venv/bin/activate"]:
                        assert (folder / command[1]).exists()
                    case _:
                        shown[line] = run(folder, *command)
        assert fetch(f"127.0.0.1:{ports[8080]}", "/")[0] == 200
        assert running[-1].stop() == 0

    def output_of(words):
        return next(output for command, output in shown.items() if words in command)

    # Whoever likes Star Wars is offered its sequel.
    assert "The Empire Strikes Back" in output_of("Client(")
    assert '"items"' in output_of("curl")
    # Had the README installed the test packages, this would prove nothing.
    assert not (folder / ".venv" / "bin" / "pytest").exists()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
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
