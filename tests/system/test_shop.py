"""Follows docs/tutorials/shop.md from top to bottom, and compares each output with the one that it shows."""

import code
import csv
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

from harness.processes import LENSQ, free_port, service
from lensq_services.demo.shop import BRANDS, DEPARTMENTS
from tests.support.commands import run

PAGE = Path(__file__).parents[2] / "docs/tutorials/shop.md"
DEPARTMENT_OF = {kind: name for name, kinds in DEPARTMENTS.items() for kind in kinds}
BRAND, KIND = "|".join(BRANDS), "|".join(DEPARTMENT_OF)
PRODUCT = re.compile(rf"(?:(?:{BRAND}) ({KIND})|({KIND})-(?:{BRAND}))(?:[ -][SML]\b)?", re.IGNORECASE)
NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?")


def gist(text):
    """The words and the numbers. A change of the score may swap two products of one department."""
    text = PRODUCT.sub(lambda found: DEPARTMENT_OF[found[1] or found[2]], text)
    # Times, scores and their reasons, the picture of the interval, and whose few large orders were capped.
    text = re.sub(r"\d{4}-\S+Z|[\d.]+ s\b| \d+\.\d{4} .*|[─●│┼]|, which (takes|nobody) .*", "", text)
    return NUMBER.sub("#", text).split(), [float(each.replace(",", "")) for each in NUMBER.findall(text)]


def agree(shown, printed):
    (words, numbers), (our_words, ours) = gist(shown), gist(printed)
    return words == our_words and all(
        abs(a - b) <= 0.25 * max(abs(a), abs(b)) + 2 for a, b in zip(numbers, ours, strict=True)
    )


def paste(block, names):
    """As at Python's prompt, which echoes values and needs an empty line after an indented block."""
    lines = []
    for line in block.splitlines():
        lines.append(line)
        if statement := code.compile_command("\n".join(lines)):
            exec(statement, names)
            lines = []
    assert not lines


def follow(page, names, services, monkeypatch, capsys):
    """Each output that the page shows, with what the block before it printed."""
    printed = ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "text":
            yield block, printed
        printed = ""
        if language == "toml":
            with Path("home.toml").open("a") as file:
                file.write(block)
        elif language == "python":
            paste(block, names)
            printed = capsys.readouterr().out
        for line in block.replace("\\\n", "").splitlines() if language == "sh" else ():
            match shlex.split(line):
                case ["cd", folder]:
                    monkeypatch.chdir(folder)
                case ["lensq", "serve" | "agent" as name, *flags]:
                    process = services.enter_context(service(name, *flags, log=Path(f"{name}.log")))
                    services.callback(process.stop)
                    process.wait_for_output("serving gRPC" if name == "serve" else "assigned partitions")
                # The demo takes over the signals of its process, so it gets one of its own.
                case ["lensq", *arguments] if arguments[0] != "demo":
                    done = run(*arguments)
                    assert done.code == 0 and "warning" not in done.err, done.err
                    printed += done.out
                case command:
                    command = [*LENSQ, *command[1:]] if command[0] == "lensq" else command
                    printed += subprocess.run(command, check=True, capture_output=True, text=True).stdout


def test_the_shop_tutorial_runs_and_prints_what_it_shows(kafka, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page, names = PAGE.read_text().replace("127.0.0.1:9092", kafka.address), {}
    for port in (50051, 8080):
        page = page.replace(f"127.0.0.1:{port}", f"127.0.0.1:{free_port()}")
    with ExitStack() as services:
        outputs = list(follow(page, names, services, monkeypatch, capsys))
        services.callback(names["shop"].close)
        services.callback(names["producer"].close)
        everything = names["shop"].recommend("ada", 300, placement="home").items

    assert len(outputs) == 8
    wrong = [
        f"the page shows\n{shown}\nbut this was printed:\n{printed}"
        for shown, printed in outputs
        if not agree(shown, printed)
    ]
    assert not wrong, "\n".join(wrong)

    products = {row["item"]: row for row in csv.DictReader(Path("products.csv").read_text().splitlines())}
    groups = [products[each.item]["group"] for each in everything]
    assert len(set(groups)) == len(groups) > 100 and "jacket-nova" not in groups
    assert all(products[each.item]["stock"] != "0" for each in everything)
    assert all(int(products[each.item]["price"]) < 200 for each in everything)
    assert [each.item for each in everything if each.pinned] == ["mug-acme"]
    assert products["tent-fjell"]["tags"] == "camping|brand:fjell"
    assert len(Path("events.csv").read_text().splitlines()) > 18_000
    assert (
        "exists already"
        in subprocess.run([*LENSQ, "demo", "--write-shop", "."], capture_output=True, text=True).stderr
    )


def test_the_comparison_notices_a_wrong_output():
    assert agree("Nova tent, Acme mat, 24.1%", "Fjell mat, Nova stove, 26.0%")
    for printed in ("Nova tent, Acme pan, 24.1%", "Nova tent, 24.1%", "Nova tent, Acme mat, 4.1%", ""):
        assert not agree("Nova tent, Acme mat, 24.1%", printed)
