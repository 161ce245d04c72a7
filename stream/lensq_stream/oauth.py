"""Gives both Kafka clients their OAUTHBEARER tokens, from a command that the operator names."""

import asyncio
import logging
import re
import subprocess
import threading
import time
from collections.abc import Sequence
from functools import cache

import aiokafka.abc
import aiokafka.conn
import aiokafka.errors
import kafka.errors
import kafka.net.sasl.oauth

from lensq.errors import InvalidInputError, LensqError, UnavailableError

log = logging.getLogger(__name__)

# A client opens several connections at once, and one run of the command should serve them all.
_REUSE_SECONDS = 10.0
_COMMAND_SECONDS = 10.0
# RFC 7628's form of a token. Other bytes could add fields to the login message.
_TOKEN = re.compile(rb"[\w.~+/-]+=*")


class TokenCommand:
    """The command's output is a secret, so no message repeats it."""

    def __init__(self, command: Sequence[str]) -> None:
        self._command = command
        self._lock = threading.Lock()
        self._token, self._fresh_until = "", 0.0

    def token(self) -> str:
        with self._lock:
            if time.monotonic() >= self._fresh_until:
                self._token = self._run()
                self._fresh_until = time.monotonic() + _REUSE_SECONDS
            return self._token

    def token_or(self, failure: type[Exception]) -> str:
        """A client tries again after its own kind of error, but would be ended by one of ours."""
        try:
            return self.token()
        except LensqError as error:
            log.warning("%s", error)
            raise failure(str(error)) from None

    def _run(self) -> str:
        try:
            done = subprocess.run(
                self._command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_COMMAND_SECONDS
            )
        except (FileNotFoundError, PermissionError) as error:
            raise InvalidInputError(f"cannot run --kafka-token-command: {error.strerror}") from None
        except OSError as error:
            raise UnavailableError(f"cannot run --kafka-token-command: {error.strerror}") from None
        except subprocess.TimeoutExpired:
            raise UnavailableError(f"--kafka-token-command took over {_COMMAND_SECONDS:g} seconds") from None
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
            raise UnavailableError(f"--kafka-token-command exited with {done.returncode}: {said}")
        if not _TOKEN.fullmatch(token := done.stdout.strip()):
            raise InvalidInputError("--kafka-token-command must print one token, and nothing else")
        return token.decode()


token_command = cache(TokenCommand)


class _Provider:
    def __init__(self, command: TokenCommand, extensions: dict[str, str]) -> None:
        self._command, self._extensions = command, extensions

    def extensions(self) -> dict[str, str]:
        return self._extensions


class BlockingProvider(_Provider, kafka.net.sasl.oauth.AbstractTokenProvider):  # type: ignore[misc]
    def token(self) -> str:
        return self._command.token_or(kafka.errors.KafkaConnectionError)


class AsyncProvider(_Provider, aiokafka.abc.AbstractTokenProvider):  # type: ignore[misc]
    async def token(self) -> str:
        return await asyncio.to_thread(self._command.token_or, aiokafka.errors.KafkaConnectionError)


class _Authenticator(aiokafka.conn.OAuthAuthenticator):  # type: ignore[misc]
    """aiokafka takes the broker's refusal for a success. Acknowledging it makes the broker send the error."""

    async def step(self, payload: bytes | None) -> object:
        return (b"\1", True) if payload else await super().step(payload)


aiokafka.conn.OAuthAuthenticator = _Authenticator
