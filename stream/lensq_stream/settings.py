"""How to reach a topic, and how the agent reads it. Importing this loads no Kafka client."""

import re
import shlex
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

from lensq.decoding.topic_source import TopicSource
from lensq.errors import InvalidInputError
from lensq.settings import check_settings, setting
from lensq.v1.credentials import File, client_context

if TYPE_CHECKING:
    from lensq.events.types import TypeMap

OnGap = Literal["fail", "earliest", "latest"]
_OAUTH = "OAUTHBEARER"
SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", _OAUTH)

_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>\d{1,5})", re.ASCII)
# Within RFC 7628's form. Other characters could add fields to the login message.
_EXTENSION = re.compile(r"(?!auth=)[A-Za-z]+=[ -~]+")
_SKIP = re.compile(r"([^:]+):(\d{1,9}):(\d{1,18})(?:-(\d{1,18}))?", re.ASCII)


def _check_topic(topic: str) -> None:
    if not _TOPIC.fullmatch(topic):
        raise InvalidInputError(
            f"--topic must be 1 to 249 letters, digits, dots, dashes or underscores, not {topic!r}"
        )


@dataclass(frozen=True, slots=True)
class KafkaSettings:
    """`servers` is one HOST:PORT, or several with commas between. A `ca` or a `cert` turns `tls` on."""

    servers: str = setting("--kafka HOST:PORT", "", "Connect to these Kafka brokers, with commas between.")
    topic: str = setting(
        "--topic", "ratings", "Use this topic of events. An agent takes several, with commas between."
    )
    tls: bool = setting(
        "--kafka-tls", False, "Connect with TLS, and trust the system's certificate authorities."
    )
    ca: File | None = setting(
        "--kafka-ca FILE", None, "Connect with TLS, and trust the certificate authority in this file."
    )
    cert: File | None = setting("--kafka-cert FILE", None, "Present this client certificate, for mutual TLS.")
    key: File | None = setting(
        "--kafka-key FILE", None, "Read that certificate's private key from this file."
    )
    sasl_mechanism: str | None = setting(
        "--kafka-sasl-mechanism", None, "Log in to Kafka with this mechanism.", choices=SASL_MECHANISMS
    )
    username: str | None = setting("--kafka-username", None, "Log in to Kafka as this user.")
    password: str | None = setting(
        "--kafka-password",
        None,
        "Log in to Kafka with this password. It is safer to set LENSQ_KAFKA_PASSWORD.",
        secret=True,
    )
    token_command: str | None = setting(
        "--kafka-token-command COMMAND",
        None,
        "Run this command, with no shell, to print an OAUTHBEARER token for new connections.",
        secret=True,
    )
    sasl_extensions: str | None = setting(
        "--kafka-sasl-extensions NAME=VALUE,...",
        None,
        "Send these SASL extensions with each OAUTHBEARER token, as Confluent Cloud requires.",
    )

    def __post_init__(self) -> None:
        check_settings(self)
        self.addresses()
        if self._extensions() and self.sasl_mechanism != _OAUTH:
            raise InvalidInputError(f"--kafka-sasl-extensions needs --kafka-sasl-mechanism {_OAUTH}")
        _check_topic(self.topic)
        if self.key and not self.cert:
            raise InvalidInputError("--kafka-key needs --kafka-cert")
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

    def _extensions(self) -> dict[str, str]:
        pairs = [each.strip() for each in self.sasl_extensions.split(",")] if self.sasl_extensions else []
        if not all(map(_EXTENSION.fullmatch, pairs)):
            raise InvalidInputError(
                "--kafka-sasl-extensions must be like logicalCluster=lkc-1,identityPoolId=pool-2, "
                "with only letters in a name, and none called auth"
            )
        return dict(each.split("=", 1) for each in pairs)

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
            options["sasl_oauth_token_provider"] = provider(
                token_command(self._command()), self._extensions()
            )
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

    @classmethod
    def parse_all(cls, text: str) -> tuple[Self, ...]:
        return tuple(cls.parse(each.strip()) for each in text.split(","))

    def __str__(self) -> str:
        last = f"-{self.offsets[-1]}" if len(self.offsets) > 1 else ""
        return f"{self.topic}:{self.partition}:{self.offsets.start}{last}"


@dataclass(frozen=True, slots=True)
class AgentSettings:
    """`sources` defaults to the connection's topic, in JSON. `types` is saved at the start."""

    # The default keeps two databases from splitting one topic.
    group: str | None = setting(
        "--group", None, "Join this Kafka consumer group.  [default: one named for the database]"
    )
    on_gap: OnGap = setting(
        "--on-gap",
        "fail",
        "If the stored offset is no longer in the topic, fail, or go on from its earliest or latest record.",
    )
    sources: tuple[TopicSource, ...] = ()
    skip: tuple[Skip, ...] = setting(
        "--skip TOPIC:PARTITION:FIRST-LAST",
        (),
        "Skip these ranges of offsets, with commas between.",
        parse=Skip.parse_all,
    )
    batch_records: int = setting(
        "--batch-records N", 250_000, "Write at most this many records in one transaction.", least=1
    )
    session_timeout: float = setting(
        "--session-timeout SECONDS",
        10.0,
        "Let Kafka give this agent's partitions to another after this many seconds of silence.",
        least=1,
        most=1800,
    )
    max_poll_interval: float = setting(
        "--max-poll-interval SECONDS",
        300.0,
        "Give up the partitions if one batch takes more than this many seconds.",
        least=2,
        most=86_400,
    )
    types: "TypeMap | None" = None

    def __post_init__(self) -> None:
        check_settings(self)
        if self.group is not None and not 0 < len(self.group.strip()) <= 249:
            raise InvalidInputError("--group must have 1 to 249 characters")
        topics = [source.topic for source in self.sources]
        for topic in topics:
            _check_topic(topic)
            if topics.count(topic) > 1:
                raise InvalidInputError(f"--topic names {topic} twice")
        for skip in self.skip:
            if topics and skip.topic not in topics:
                raise InvalidInputError(f"--skip names topic {skip.topic}, which --topic does not")
