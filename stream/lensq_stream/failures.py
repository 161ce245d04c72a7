"""Turns what goes wrong in the two Kafka clients into one line for the operator."""

import asyncio
import logging
import ssl

import aiokafka.errors
import kafka.errors
from aiokafka.conn import create_conn

from lensq.errors import AccessError, InvalidInputError, LensqError, UnavailableError
from lensq_stream.settings import KafkaSettings

TIMEOUT_MS = 5000
_CHECK_FLAGS = "does not answer; if it is up, check the TLS and SASL flags"
# The protocol's error codes, which both clients keep in `errno`.
_BAD_SESSION_TIMEOUT, _TOPIC_DENIED, _GROUP_DENIED, _CLUSTER_DENIED = 26, 29, 30, 31
_BAD_MECHANISM, _NO_SASL_HERE, _BAD_CREDENTIALS = 33, 34, 58


def explain(error: Exception, settings: KafkaSettings, topics: str | None = None) -> LensqError:
    """An UnavailableError if trying again may help."""
    broker, name = f"Kafka at {settings.servers}", type(error).__name__
    code = getattr(error, "errno", None)
    if code == _BAD_CREDENTIALS and settings.token_command:
        return AccessError(f"{broker} refused the token from --kafka-token-command")
    if code == _BAD_CREDENTIALS:
        return AccessError(f"{broker} refused the --kafka-username or --kafka-password")
    if code in (_BAD_MECHANISM, _NO_SASL_HERE):
        return AccessError(f"{broker} does not take --kafka-sasl-mechanism {settings.sasl_mechanism}")
    if code in (_TOPIC_DENIED, _CLUSTER_DENIED):
        return AccessError(f"{broker} does not allow this user to use topic {topics or settings.topic}")
    if code == _GROUP_DENIED:
        return AccessError(f"{broker} does not allow this user to join the group; see --group")
    if code == _BAD_SESSION_TIMEOUT:
        return InvalidInputError(f"--session-timeout is outside the range that {broker} allows")
    if isinstance(error, kafka.errors.KafkaTimeoutError):
        return UnavailableError(f"{broker} {_CHECK_FLAGS}")
    if code is not None and not getattr(error, "retriable", True):
        return InvalidInputError(f"{broker} refused a request for topic {topics or settings.topic}: {name}")
    # aiokafka wraps a fault in one of its own tasks in its base error.
    detail = repr(error.__cause__) if type(error) is aiokafka.errors.KafkaError and error.__cause__ else name
    return UnavailableError(f"{broker} is not available: {detail}")


def probe(settings: KafkaSettings) -> None:
    """Log in to one broker. The clients themselves report every failure to do so as a timeout."""
    settings.check_token()
    asyncio.run(_probe(settings))


async def _probe(settings: KafkaSettings) -> None:
    options = settings.client_options(asynchronous=True)
    del options["bootstrap_servers"]
    for host, port in settings.addresses():
        try:
            connection = await create_conn(host, port, request_timeout_ms=TIMEOUT_MS, **options)
        except ssl.SSLCertVerificationError as error:
            raise AccessError(
                f"the certificate of Kafka at {host}:{port} is not trusted: {error.verify_message}; "
                "see --kafka-ca"
            ) from None
        except aiokafka.errors.BrokerResponseError as error:
            raise explain(error, settings) from None
        except (aiokafka.errors.KafkaError, ssl.SSLError, ConnectionResetError, TimeoutError):
            failure = f"Kafka at {settings.servers} {_CHECK_FLAGS}"
        except (OSError, UnicodeError) as error:
            cause = "Connection refused" if isinstance(error, ConnectionRefusedError) else error
            failure = f"cannot reach Kafka at {settings.servers}: {cause}"
        else:
            connection.close()
            return
    raise UnavailableError(failure)


def quiet_clients() -> None:
    """The clients log every retry, many times a second. lensq says once what it is waiting for."""
    for name in ("kafka", "aiokafka", "faust", "mode"):
        logger = logging.getLogger(name)
        if logger.level == logging.NOTSET:
            logger.setLevel(logging.CRITICAL)
