"""TLS and SASL, against a real broker."""

import logging
import time
from dataclasses import replace

import pytest

from lensq.errors import AccessError, InvalidInputError, UnavailableError
from lensq.events.builder import batch_of
from lensq_stream import oauth
from lensq_stream.producer import publish
from lensq_stream.settings import SASL_MECHANISMS, KafkaSettings
from tests.support.agents import running_agent
from tests.support.oracle import values

BATCH = batch_of([{"user": "u", "item": "i", "value": 3}])


def secured(kafka, how):
    topic, files = kafka.create_topic(1), kafka.certificates
    if how == "mutual TLS":
        return KafkaSettings(
            kafka.tls_address, topic, ca=files.ca, cert=files.client_cert, key=files.client_key
        )
    if how == "OAUTHBEARER":
        command = f"echo {kafka.token()}"
        oauth = {"sasl_mechanism": how, "token_command": command, "sasl_extensions": "logicalCluster=lkc-1"}
        return KafkaSettings(kafka.sasl_address, topic, ca=files.ca, **oauth)
    credentials = {"sasl_mechanism": how, "username": kafka.username, "password": kafka.password}
    return KafkaSettings(kafka.sasl_address, topic, ca=files.ca, **credentials)


def secret(where):
    return where.password or (where.token_command or "no secret").removeprefix("echo ")


@pytest.mark.parametrize("how", ["mutual TLS", *SASL_MECHANISMS])
def test_publishes_and_consumes_and_logs_no_password(kafka, sqlite_store, caplog, how):
    where = secured(kafka, how)
    with caplog.at_level(logging.DEBUG):
        publish([BATCH], where)
        with running_agent(sqlite_store, where) as agent:
            agent.wait_until(lambda: values(sqlite_store), "the rating")
    assert values(sqlite_store) == {("u", "i"): 3}
    assert "reading topic" in caplog.text
    assert secret(where) not in caplog.text + repr(where)


@pytest.mark.parametrize(
    ("how", "change", "message"),
    [
        ("PLAIN", {"password": "hunter2"}, "refused the --kafka-username or --kafka-password"),
        ("SCRAM-SHA-512", {"password": "hunter2"}, "refused the --kafka-username or --kafka-password"),
        ("OAUTHBEARER", {"token_command": "echo hunter2"}, "refused the token from --kafka-token-command"),
        ("PLAIN", {"ca": None, "tls": True}, "certificate of Kafka at .* is not trusted"),
    ],
)
def test_wrong_credentials_end_the_agent_and_the_producer(kafka, sqlite_store, how, change, message):
    where = replace(secured(kafka, how), **change)
    with pytest.raises(AccessError, match=message) as raised:
        publish([BATCH], where)
    assert secret(where) not in str(raised.value)
    with pytest.raises(AccessError, match=message), running_agent(sqlite_store, where) as agent:
        agent.wait_until(agent.ready.is_set, "a refusal")


def test_a_missing_client_certificate_points_to_the_flags(kafka):
    with pytest.raises(UnavailableError, match="check the TLS and SASL flags"):
        publish([BATCH], replace(secured(kafka, "mutual TLS"), cert=None, key=None))


def test_the_agent_outlives_its_token_and_a_command_that_fails_for_a_while(
    kafka, sqlite_store, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(oauth, "_REUSE_SECONDS", 0)
    file, plain = tmp_path / "token", secured(kafka, "PLAIN")
    where = replace(secured(kafka, "OAUTHBEARER"), topic=plain.topic, token_command=f"cat {file}")
    file.write_text(kafka.token(seconds=4))
    expiry = time.time() + 4
    with running_agent(sqlite_store, where) as agent:
        # On a slow machine the first login may be too late. The command then fails from the start.
        agent.wait_until(lambda: agent.ready.is_set() or time.time() > expiry - 1, "the first login")
        file.unlink()
        agent.wait_until(lambda: "--kafka-token-command exited with 1: cat" in caplog.text, "the expiry")
        (tmp_path / "new").write_text(kafka.token())
        (tmp_path / "new").rename(file)
        publish([BATCH], plain)
        agent.wait_until(lambda: values(sqlite_store), "the rating")


@pytest.mark.parametrize(
    ("command", "message"),
    [("no-such-program", "cannot run"), ("echo two words", "one token"), ("'", "quote"), (" ", "together")],
)
def test_a_token_command_that_cannot_work_is_refused(kafka, command, message):
    with pytest.raises(InvalidInputError, match=message):
        publish(
            [BATCH], KafkaSettings(kafka.address, "t", sasl_mechanism="OAUTHBEARER", token_command=command)
        )
