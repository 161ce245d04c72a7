"""TLS and SASL, against a real broker."""

import logging
from dataclasses import replace

import pytest

from lensq.errors import AccessError, UnavailableError
from lensq.events.builder import batch_of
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
    credentials = {"sasl_mechanism": how, "username": kafka.username, "password": kafka.password}
    return KafkaSettings(kafka.sasl_address, topic, ca=files.ca, **credentials)


@pytest.mark.parametrize("how", ["mutual TLS", *SASL_MECHANISMS])
def test_publishes_and_consumes_and_logs_no_password(kafka, sqlite_store, caplog, how):
    where = secured(kafka, how)
    with caplog.at_level(logging.DEBUG):
        publish([BATCH], where)
        with running_agent(sqlite_store, where) as agent:
            agent.wait_until(lambda: values(sqlite_store), "the rating")
    assert values(sqlite_store) == {("u", "i"): 3}
    assert "reading topic" in caplog.text
    assert kafka.password not in caplog.text + repr(where)


@pytest.mark.parametrize(
    ("how", "change", "message"),
    [
        ("PLAIN", {"password": "hunter2"}, "refused the --kafka-username or --kafka-password"),
        ("SCRAM-SHA-512", {"password": "hunter2"}, "refused the --kafka-username or --kafka-password"),
        ("PLAIN", {"ca": None, "tls": True}, "certificate of Kafka at .* is not trusted"),
    ],
)
def test_wrong_credentials_end_the_agent_and_the_producer(kafka, sqlite_store, how, change, message):
    where = replace(secured(kafka, how), **change)
    with pytest.raises(AccessError, match=message) as raised:
        publish([BATCH], where)
    assert where.password not in str(raised.value)
    with pytest.raises(AccessError, match=message), running_agent(sqlite_store, where) as agent:
        agent.wait_until(agent.ready.is_set, "a refusal")


def test_a_missing_client_certificate_points_to_the_flags(kafka):
    with pytest.raises(UnavailableError, match="check the TLS and SASL flags"):
        publish([BATCH], replace(secured(kafka, "mutual TLS"), cert=None, key=None))
