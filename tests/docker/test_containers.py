"""What can be checked without building. `python -m docker.check` builds the image and runs it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from lensq_services.cli import lensq

FOLDER = Path(__file__).parents[2] / "docker"
SERVICES = yaml.safe_load((FOLDER / "compose.yaml").read_text())["services"]
OURS = [name for name, service in SERVICES.items() if "build" in service and "entrypoint" not in service]


@pytest.mark.parametrize(
    "command",
    [
        "hadolint --failure-threshold style Dockerfile",
        "check-jsonschema --builtin-schema compose-spec compose.yaml",
    ],
)
def test_the_linters_pass(command):
    tool, *arguments = command.split()
    done = subprocess.run([Path(sys.executable).with_name(tool), *arguments], cwd=FOLDER, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


def test_dask_is_reached_only_from_inside():
    cluster = [service for service in SERVICES.values() if service.get("profiles") == ["cluster"]]
    assert len(cluster) == 2 and not any("ports" in service for service in cluster)


def test_no_secret_has_a_default():
    secrets = [
        value
        for service in SERVICES.values()
        for name, value in service["environment"].items()
        if name.endswith(("PASSWORD", "TOKEN", "KEY"))
    ]
    assert secrets and all(re.fullmatch(r"\$\{\w+(:\?.*|:-)\}", value) for value in secrets)


def test_every_service_that_stays_up_has_a_health_check():
    """Before Compose 5.0.2, `up --wait` fails on one that is disabled."""
    assert [name for name, service in SERVICES.items() if "disable" in service.get("healthcheck", {})] == [
        "demo"
    ]


def test_a_clone_that_converts_line_endings_leaves_the_scripts_alone(tmp_path):
    command = ["git", "-c", "core.autocrlf=true", "checkout-index", f"--prefix={tmp_path}/"]
    subprocess.run([*command, "docker/healthcheck.py"], cwd=FOLDER.parent, check=True)
    assert b"\r" not in (tmp_path / "docker/healthcheck.py").read_bytes()


@pytest.mark.parametrize("name", OURS)
def test_a_service_waits_for_each_server_that_it_names(name):
    addresses = " ".join(SERVICES[name]["environment"].values())
    needed = {server for server in ("kafka", "postgres") if f"{server}:" in addresses}
    assert SERVICES[name]["depends_on"] == {server: {"condition": "service_healthy"} for server in needed}
    assert all(SERVICES[server]["healthcheck"]["test"] and SERVICES[server]["volumes"] for server in needed)


@pytest.mark.parametrize("name", OURS)
def test_each_variable_is_one_that_the_command_reads(name):
    command, *_ = SERVICES[name]["command"]
    known = {parameter.envvar for parameter in lensq.commands[command].params}
    assert {variable for variable in SERVICES[name]["environment"] if variable.startswith("LENSQ_")} <= known
