"""How to reach a topic, and how the agent reads it. Importing this loads no Kafka client."""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

from lensq.decoding.tls import client_context
from lensq.decoding.topic_source import TopicSource
from lensq.errors import InvalidInputError

if TYPE_CHECKING:
    from lensq.events.types import TypeMap

OnGap = Literal["fail", "earliest", "latest"]
_OAUTH = "OAUTHBEARER"
SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", _OAUTH)

_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>\d{1,5})", re.ASCII)
_SKIP = re.compile(r"([^:]+):(\d{1,9}):(\d{1,18})(?:-(\d{1,18}))?", re.ASCII)


def _check_topic(topic: str) -> None:
    if not _TOPIC.fullmatch(topic):
        raise InvalidInputError(
            f"--topic must be 1 to 249 letters, digits, dots, dashes or underscores, not {topic!r}"
        )


@dataclass(frozen=True, slots=True)
class KafkaSettings:
    """`servers` is one HOST:PORT, or several with commas between. A `ca` or a `cert` turns `tls` on."""

    servers: str
    topic: str
    tls: bool = False
    ca: str | Path | None = None
    cert: str | Path | None = None
    key: str | Path | None = None
    sasl_mechanism: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    token_command: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.addresses()
        _check_topic(self.topic)
        if self.key and not self.cert:
            raise InvalidInputError("--kafka-key needs --kafka-cert")
        if self.sasl_mechanism and self.sasl_mechanism not in SASL_MECHANISMS:
            raise InvalidInputError(f"--kafka-sasl-mechanism must be one of {', '.join(SASL_MECHANISMS)}")
        sasl = (self.sasl_mechanism, self.username, self.password)
        if self.token_command or self.sasl_mechanism == _OAUTH:
            if self.sasl_mechanism != _OAUTH or not self._command() or self.username or self.password:
                raise InvalidInputError(
                    f"--kafka-sasl-mechanism {_OAUTH} and --kafka-token-command go together, "
                    "with no --kafka-username or --kafka-password"
                )
        elif any(sasl) and not all(sasl):
            raise InvalidInputError(
                "--kafka-sasl-mechanism, --kafka-username and --kafka-password go together"
            )

    def _command(self) -> tuple[str, ...]:
        try:
            return tuple(shlex.split(self.token_command or ""))
        except ValueError:
            raise InvalidInputError("--kafka-token-command has a quote that is not closed") from None

    def check_token(self) -> None:
        """Raise if there is a token command and it fails. The clients would only report a lost connection."""
        if self.token_command:
            from lensq_stream.oauth import token_command

            token_command(self._command()).token()

    def addresses(self) -> list[tuple[str, int]]:
        addresses = []
        for server in self.servers.split(","):
            found = _SERVER.fullmatch(server.strip())
            if not found or not 0 < int(found["port"]) < 2**16:
                # The text is not repeated, since a mistaken URL may hold a password.
                raise InvalidInputError("--kafka must be HOST:PORT, or several with commas between")
            addresses.append((found["ipv6"] or found["host"], int(found["port"])))
        return addresses

    def client_options(self, *, asynchronous: bool = False) -> dict[str, Any]:
        """The arguments for connecting with kafka-python, or if `asynchronous` with aiokafka."""
        secure = self.tls or self.ca or self.cert
        context = client_context("--kafka", self.ca, self.cert, self.key) if secure else None
        transport = "SSL" if context else "PLAINTEXT"
        options = {
            "bootstrap_servers": [server.strip() for server in self.servers.split(",")],
            "client_id": "lensq",
            "security_protocol": f"SASL_{transport}" if self.sasl_mechanism else transport,
            "ssl_context": context,
        }
        if self.sasl_mechanism:
            options["sasl_mechanism"] = self.sasl_mechanism
            options["sasl_plain_username"] = self.username
            options["sasl_plain_password"] = self.password
        if self.token_command:
            from lensq_stream.oauth import AsyncProvider, BlockingProvider, token_command

            provider = AsyncProvider if asynchronous else BlockingProvider
            options["sasl_oauth_token_provider"] = provider(token_command(self._command()))
        return options


@dataclass(frozen=True, slots=True)
class Skip:
    """Offsets of one partition that are not to be read."""

    topic: str
    partition: int
    offsets: range

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _SKIP.fullmatch(text)
        if not found or int(found[4] or found[3]) < int(found[3]):
            raise InvalidInputError(
                f"--skip must be TOPIC:PARTITION:OFFSET or TOPIC:PARTITION:FIRST-LAST, not {text!r}"
            )
        return cls(found[1], int(found[2]), range(int(found[3]), int(found[4] or found[3]) + 1))

    def __str__(self) -> str:
        last = f"-{self.offsets[-1]}" if len(self.offsets) > 1 else ""
        return f"{self.topic}:{self.partition}:{self.offsets.start}{last}"


@dataclass(frozen=True, slots=True)
class AgentSettings:
    """`group` defaults to a name made for the database, so that two databases never split one topic.

    `sources` defaults to the connection's topic, in JSON. `batch_records` bounds a transaction under backlog.
    Kafka moves the partitions of an agent that is silent for `session_timeout` seconds, or that is held up by
    one batch for `max_poll_interval`. `types` is saved at the start.
    """

    group: str | None = None
    on_gap: OnGap = "fail"
    sources: tuple[TopicSource, ...] = ()
    skip: tuple[Skip, ...] = ()
    batch_records: int = 250_000
    session_timeout: float = 10.0
    max_poll_interval: float = 300.0
    types: "TypeMap | None" = None

    def __post_init__(self) -> None:
        if self.group is not None and not 0 < len(self.group.strip()) <= 249:
            raise InvalidInputError("--group must have 1 to 249 characters")
        if self.on_gap not in get_args(OnGap):
            raise InvalidInputError(f"--on-gap must be fail, earliest or latest, not {self.on_gap!r}")
        if self.batch_records < 1:
            raise InvalidInputError("--batch-records must be at least 1")
        if not 1 <= self.session_timeout <= 1800:
            raise InvalidInputError("--session-timeout must be between 1 and 1800 seconds")
        if not 2 <= self.max_poll_interval <= 86_400:
            raise InvalidInputError("--max-poll-interval must be between 2 and 86400 seconds")
        topics = [source.topic for source in self.sources]
        for topic in topics:
            _check_topic(topic)
            if topics.count(topic) > 1:
                raise InvalidInputError(f"--topic names {topic} twice")
        for skip in self.skip:
            if topics and skip.topic not in topics:
                raise InvalidInputError(f"--skip names topic {skip.topic}, which --topic does not")
