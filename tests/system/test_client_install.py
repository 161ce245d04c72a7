"""lensq-client installs alone, from a wheel or from git, and calls a real sampler."""

import json
import sys
import tomllib
from pathlib import Path

import pytest

from lensq import refit
from tests.support.clone import ROOT, clone, run
from tests.support.serving import running_sampler

PROGRAM = """
import asyncio, json, sys
import lensq
from lensq import *
from lensq.answers import Recommendation

async def later():
    async with AsyncClient(sys.argv[1]) as client:
        return await client.recommend(history=["a"], count=1)

def refusal(statement):
    try:
        exec(statement)
    except (ImportError, lensq.errors.InvalidInputError) as error:
        return str(error)

with Client(sys.argv[1]) as client:
    client.record([{"user": "new", "item": "a", "value": 5, "timestamp": "2024-01-01"}])
    answer = client.recommend("new", 1, explain=1)
    assert isinstance(answer, Recommendation) and answer == client.recommend("new", 1, explain=1)
    assert client.solve({"ann": 1, "bob": 2}).labelled == 2
    statements = "from lensq import Store", "lensq.refit", "import lensq.algorithms", "client.similar('')"
    print(json.dumps([answer.items[0].item, asyncio.run(later()).items[0].item, *map(refusal, statements)]))
"""


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_client_installs_alone_and_calls_a_sampler(tmp_path, sqlite_store, origin):
    uv, source, python = Path(sys.executable).with_name("uv"), clone(tmp_path / "clone"), ".venv/bin/python"
    if origin == "wheel":
        # This builds a source archive, and then the wheel from that.
        run(tmp_path, uv, "build", "--system-certs", "--out-dir", "dist", source / "client")
        (target,) = (tmp_path / "dist").glob("*.whl")
    else:
        run(source, "git", "init", "--quiet")
        run(source, "git", "add", ".")
        run(
            source, "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-qm", "All"
        )
        target = f"git+{source.as_uri()}#subdirectory=client"
    run(tmp_path, uv, "venv", "--python", sys.executable)
    pip = ("--system-certs", "--python", python)
    run(tmp_path, uv, "pip", "install", *pip, "--compile-bytecode", "-c", source / "constraints.txt", target)
    source.rename(tmp_path / "gone")

    listed = json.loads(run(tmp_path, uv, "pip", "list", *pip, "--format", "json"))
    # grpcio itself needs typing-extensions.
    assert {each["name"] for each in listed} == {"lensq-client", "grpcio", "protobuf", "typing-extensions"}
    assert sum(file.stat().st_size for file in (tmp_path / ".venv" / "lib").rglob("*")) < 60e6

    sqlite_store.record([{"user": user, "item": item} for user in ("ann", "bob") for item in "ab"])
    refit(sqlite_store)
    with running_sampler(sqlite_store.location) as sampler:
        first, second, *missing, invalid = json.loads(run(tmp_path, python, "-c", PROGRAM, sampler.address))
    assert (first, second, invalid) == ("b", "b", "item is empty")
    for name, message in zip(("Store", "refit", "algorithms"), missing, strict=True):
        assert message.startswith(f"lensq.{name} is not part of lensq-client") and "pip install" in message


def test_both_distributions_have_one_version_and_agree_on_what_they_need():
    full, client = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "client")
    )
    assert client["version"] == full["version"]
    # Only the server needs an upper bound on grpcio, so the lower bounds are compared.
    assert set(client["dependencies"]) < {each.partition(",<")[0] for each in full["dependencies"]}
