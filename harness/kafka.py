"""A real Apache Kafka: one KRaft node on loopback. `python -m harness.kafka` runs it in the foreground."""

import argparse
import json
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from base64 import urlsafe_b64encode
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from harness.errors import MissingToolError
from harness.jars import fetch_jars, java
from harness.processes import Process, free_port, wait_until
from harness.proxy import Proxy

# `make kafka` installs no test packages, so they are imported only where a test asks for them.
if TYPE_CHECKING:
    from confluent_kafka import Producer
    from confluent_kafka.admin import AdminClient

_SETTINGS = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT,SSL:SSL,"
    "SASL_SSL:SASL_SSL",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "group.max.session.timeout.ms": 300_000,
    "log.cleaner.backoff.ms": 200,
    "log.cleaner.dedupe.buffer.size": 8 * 2**20,
    "num.io.threads": 2,
    "num.network.threads": 1,
    "background.threads": 2,
}


class Kafka:
    """Runs inside its context. Its data survives a restart, but not the context.

    `address` is plain text. With `secure` there are also `tls_address`, which demands a client certificate,
    and `sasl_address`, which takes `username` and `password` by PLAIN or SCRAM, or an unsigned `token`, over
    TLS. Clients that start at `proxied_address` make every connection through `proxy`.
    """

    username = "lensq"

    def __init__(self, port: int | None = None, *, secure: bool = False) -> None:
        fetch_jars()
        self._secure = secure
        self.address = f"127.0.0.1:{port or free_port()}"
        self.tls_address = f"127.0.0.1:{free_port()}"
        self.sasl_address = f"127.0.0.1:{free_port()}"
        self.proxy = Proxy(free_port())
        self.proxied_address = f"127.0.0.1:{self.proxy.port}"
        self.password = secrets.token_hex(12)

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="lensq-kafka-"))
        if self._secure:
            from harness.certificates import make_certificates

            self.certificates = make_certificates(self._folder / "certificates")
        self._config = self._folder / "server.properties"
        self._config.write_text("".join(f"{name}={value}\n" for name, value in self._settings().items()))
        users = [
            f"--add-scram=SCRAM-SHA-{bits}=[name={self.username},password={self.password}]"
            for bits in (256, 512)
        ]
        cluster = f"--cluster-id={secrets.token_hex(11)}"
        self.tool("kafka.tools.StorageTool", "format", cluster, "--config", self._config, *users)
        self.start()
        self.proxy.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.proxy.__exit__()
        self.stop(crash=True)
        shutil.rmtree(self._folder)

    def start(self) -> None:
        command = java("kafka.Kafka", self._config)
        command.insert(1, "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info")
        self.process = Process(command, self._folder / "log")
        try:
            self.process.wait_for_output("Kafka Server started", timeout=300)
        except BaseException:
            self.process.kill()
            raise

    def stop(self, *, crash: bool = False) -> None:
        if crash:
            self.process.kill()
        else:
            self.process.stop()

    def restart(self, *, crash: bool = False) -> None:
        self.stop(crash=crash)
        self.start()

    def token(self, seconds: float = 3600) -> str:
        """A token for OAUTHBEARER that expires after so long."""
        now = time.time()
        parts = {"alg": "none"}, {"sub": self.username, "iat": now - 60, "exp": now + seconds}
        return "".join(
            f"{urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip('=')}." for part in parts
        )

    def segments(self, topic: str, partition: int) -> list[Path]:
        """The files that hold a partition's batches, oldest first."""
        return sorted((self._folder / "data" / f"{topic}-{partition}").glob("*.log"))

    def admin(self) -> "AdminClient":
        """librdkafka's admin client, which shares no code with the clients that lensq uses."""
        from confluent_kafka.admin import AdminClient

        return AdminClient({"bootstrap.servers": self.address, "log_level": 0})

    def producer(self, config: Mapping[str, object] | None = None) -> "Producer":
        """librdkafka's producer."""
        from confluent_kafka import Producer

        common = {"bootstrap.servers": self.address, "enable.idempotence": True, "log_level": 0}
        return Producer({**common, **(config or {})})

    def create_topic(
        self, partitions: int = 3, *, name: str | None = None, config: dict[str, str] | None = None
    ) -> str:
        from confluent_kafka.admin import NewTopic

        topic = name or f"ratings-{secrets.token_hex(4)}"
        admin = self.admin()
        admin.create_topics([NewTopic(topic, partitions, 1, config=config or {})])[topic].result()
        wait_until(lambda: topic in _topics(admin), f"topic {topic} to appear")
        return topic

    def delete_topic(self, topic: str) -> None:
        admin = self.admin()
        admin.delete_topics([topic])[topic].result()
        wait_until(lambda: topic not in admin.list_topics(timeout=30).topics, f"topic {topic} to go")

    def tool(self, main_class: str, *args: object, stdin: str = "") -> str:
        """Run one of Kafka's own command-line tools, and return what it printed."""
        done = subprocess.run(
            java(main_class, *args), input=stdin, capture_output=True, text=True, timeout=120
        )
        if done.returncode:
            raise RuntimeError(f"{main_class} failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def _settings(self) -> dict[str, object]:
        controller = f"127.0.0.1:{free_port()}"
        listeners = f"PLAINTEXT://{self.address}"
        if self._secure:
            listeners += f",SSL://{self.tls_address},SASL_SSL://{self.sasl_address}"
        return {
            **_SETTINGS,
            **(self._security_settings() if self._secure else {}),
            "listeners": f"{listeners},PROXIED://127.0.0.1:{self.proxy.target},CONTROLLER://{controller}",
            "advertised.listeners": f"{listeners},PROXIED://{self.proxied_address}",
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": self._folder / "data",
        }

    def _security_settings(self) -> dict[str, object]:
        keystore = self._folder / "keystore.pem"
        keystore.write_text(
            self.certificates.server_key.read_text() + self.certificates.server_cert.read_text()
        )
        package = "org.apache.kafka.common.security"
        plain = f'{package}.plain.PlainLoginModule required user_{self.username}="{self.password}";'
        scram = f"{package}.scram.ScramLoginModule required;"
        oauth = (
            f'{package}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="kafka";'
        )
        modules = {"plain": plain, "scram-sha-256": scram, "scram-sha-512": scram, "oauthbearer": oauth}
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificates.ca,
            "listener.name.ssl.ssl.client.auth": "required",
            # As MSK does, the broker closes a connection whose token has expired.
            "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "sasl.enabled.mechanisms": ",".join(modules).upper(),
            **{f"listener.name.sasl_ssl.{name}.sasl.jaas.config": module for name, module in modules.items()},
        }


def _topics(admin: "AdminClient") -> list[str]:
    """The topics whose partitions all have a leader."""
    from confluent_kafka import KafkaException

    with suppress(KafkaException):
        topics = admin.list_topics(timeout=5).topics.values()
        return [t.topic for t in topics if t.partitions and all(p.leader >= 0 for p in t.partitions.values())]
    return []


def main() -> None:
    parser = argparse.ArgumentParser(description="Run Kafka until interrupted. Its topics go with it.")
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), Kafka(port) as kafka:
            print(f"Kafka is listening on {kafka.address}. Ctrl-C stops it and deletes its data.", flush=True)
            kafka.process.wait(timeout=float("inf"))
            sys.exit(f"Kafka stopped:\n{kafka.process.output[-2000:]}")
    except (MissingToolError, RuntimeError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
