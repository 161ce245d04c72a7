"""What the probes say of a service that waits or is stuck, and how it ends."""

import signal
from contextlib import ExitStack

import psutil

from harness.postgres import through
from harness.processes import free_port, service
from harness.proxy import Proxy
from harness.stack import probe


def test_every_service_waits_for_its_database_and_ends_on_sigterm_in_a_call_that_hangs(
    kafka, postgres, postgres_url, tmp_path
):
    reading = ("--kafka", kafka.address, "--topic", kafka.create_topic(1))
    listening = ("--listen", "127.0.0.1:0")
    flags = {"agent": reading, "refitter": (), "sampler": listening, "serve": (*reading, *listening)}
    # No deadline of a call comes to the rescue within this test.
    timers = {"LENSQ_DB_TIMEOUT": "3000", "LENSQ_STALL_TIMEOUT": "8", "LENSQ_STOP_TIMEOUT": "2"}
    with ExitStack() as stack:
        proxy = stack.enter_context(Proxy(free_port()))
        running = {}
        for name in flags:
            port = free_port()
            where = ("--db", through(postgres_url, proxy.port), "--http", f"127.0.0.1:{port}")
            process = service(name, *where, *flags[name], log=tmp_path / name, env=timers)
            running[port] = stack.enter_context(process)

        def all_answer(path, status):
            for port, process in running.items():
                process.wait_until(lambda port=port: probe(port, path) == status, f"{path} to be {status}")

        all_answer("/healthz", 200)
        all_answer("/readyz", 503)
        proxy.target = postgres.port
        all_answer("/readyz", 200)
        proxy.target = free_port()
        proxy.silence()
        all_answer("/readyz", 503)

        children = [child for each in running.values() for child in psutil.Process(each.pid).children()]
        for process in running.values():
            process.send(signal.SIGTERM)
        assert [process.wait() for process in running.values()] == [0] * 4
        _, left = psutil.wait_procs(children, timeout=5)
        assert all(child.status() == psutil.STATUS_ZOMBIE for child in left)


def test_serve_fails_its_probe_and_exits_when_a_part_is_stuck(tmp_path):
    port = free_port()
    flags = ("--db", tmp_path / "l.db", "--listen", "127.0.0.1:0", "--http", f"127.0.0.1:{port}")
    with service("serve", *flags, "--stall-timeout", 4, log=tmp_path / "log") as serve:
        serve.wait_for_output("watching")
        serve.wait_until(lambda: probe(port, "/readyz") == 200, "serve to be ready")
        (refitter,) = (
            each for each in psutil.Process(serve.pid).children() if "spawn_main" in each.cmdline()[-2]
        )
        refitter.suspend()
        serve.wait_until(lambda: probe(port, "/healthz") == 503, "the probe to fail")
        assert serve.wait() == 1
        assert f"refitter process {refitter.pid} is stuck" in serve.output.splitlines()[-1]
