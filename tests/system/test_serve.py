import json
import signal

import psutil
import pytest

from harness.processes import free_port, lensq, service, wait_until
from lensq import Client


def alive(processes):
    return [each for each in processes if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=lambda ending: ending.name)
def test_serve_refits_in_another_process_that_ends_with_it(tmp_path, ending):
    address = f"127.0.0.1:{free_port()}"
    flags = ("--db", tmp_path / "new.db", "--listen", address, "--log-format", "json")
    with service("serve", *flags, log=tmp_path / "log") as serve, Client(address) as client:
        serve.wait_for_output("serving gRPC")
        client.record([{"user": user, "item": item} for user, item in ("ax", "ay", "bx", "cz")])
        serve.wait_until(lambda: client.recommend("b").description == 1, "a description")
        assert client.recommend("b", 1).items[0].item == "y"
        serve.wait_for_output("published description 1")
        children = psutil.Process(serve.pid).children()
        assert children
        serve.send(ending)
        assert serve.wait() == (0 if ending == signal.SIGTERM else -ending)
        wait_until(lambda: not alive(children), "the children to end")
        assert all(
            {"time", "level", "message"} <= json.loads(line).keys() for line in serve.output.splitlines()
        )


def test_serve_ends_with_one_line_when_a_part_dies(tmp_path):
    with service(
        "serve", "--db", tmp_path / "l.db", "--listen", "127.0.0.1:0", log=tmp_path / "log"
    ) as serve:
        serve.wait_for_output("watching")
        (refitter,) = (
            each for each in psutil.Process(serve.pid).children() if "spawn_main" in each.cmdline()[-2]
        )
        refitter.kill()
        assert serve.wait() == 1
        assert "refitter process" in serve.output.splitlines()[-1] and "Traceback" not in serve.output


def test_a_service_refuses_to_listen_beyond_loopback_unasked(tmp_path):
    refused = lensq("serve", "--db", tmp_path / "l.db", "--listen", "0.0.0.0:0", check=False)
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1 and "--insecure" in refused.stderr
