import asyncio

import aiokafka.conn
import pytest
from kafka.net.sasl.oauth import SaslMechanismOAuth

from lensq.errors import InvalidInputError
from lensq_stream.settings import AgentSettings, KafkaSettings, Skip


def test_servers_may_be_names_or_addresses():
    settings = KafkaSettings("kafka-1.example:9092, 127.0.0.1:1,[::1]:9093", "ratings")
    assert settings.addresses() == [("kafka-1.example", 9092), ("127.0.0.1", 1), ("::1", 9093)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"servers": "localhost"}, "--kafka must be HOST:PORT"),
        ({"servers": "localhost:70000"}, "--kafka must be HOST:PORT"),
        ({"servers": "kafka://me:hunter2@localhost:9092"}, "--kafka must be HOST:PORT"),
        ({"topic": "two words"}, "--topic must be"),
        ({"topic": ".."}, "--topic must be"),
        ({"key": "client.key"}, "--kafka-key needs --kafka-cert"),
        ({"password": "hunter2"}, "go together"),
        ({"sasl_mechanism": "GSSAPI", "username": "me", "password": "hunter2"}, "must be one of PLAIN"),
        ({"sasl_extensions": "pool=1"}, "needs --kafka-sasl-mechanism OAUTHBEARER"),
        ({"sasl_extensions": "auth=hunter2"}, "--kafka-sasl-extensions must be"),
        ({"sasl_extensions": "pool=1\x01auth=hunter2"}, "--kafka-sasl-extensions must be"),
        ({"ca": "missing.pem"}, "--kafka-ca missing.pem cannot be used: No such file"),
        ({"cert": __file__}, "--kafka-cert and --kafka-key must be a PEM certificate"),
    ],
)
def test_a_bad_connection_setting_is_named(options, message):
    with pytest.raises(InvalidInputError, match=message) as raised:
        KafkaSettings(**{"servers": "localhost:9092", "topic": "ratings", **options}).client_options()
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("name", "value"),
    [("group", " "), ("on_gap", "skip"), ("batch_records", 0), ("session_timeout", float("nan"))],
)
def test_a_bad_agent_setting_is_named(name, value):
    with pytest.raises(InvalidInputError, match=f"--{name.replace('_', '-')} must"):
        AgentSettings(**{name: value})


@pytest.mark.parametrize("text", ["t:0", "t:0:5-4", "t:x:1", "t:0:-1"])
def test_a_bad_skip_is_named(text):
    with pytest.raises(InvalidInputError, match="--skip must be"):
        Skip.parse(text)


def test_both_clients_log_in_with_the_sasl_extensions():
    oauth = {"sasl_mechanism": "OAUTHBEARER", "token_command": "echo t0ken"}
    settings = KafkaSettings(
        "localhost:9092", **oauth, sasl_extensions="logicalCluster=lkc-1, identityPoolId=p=2"
    )
    provider = settings.client_options(asynchronous=True)["sasl_oauth_token_provider"]
    sent, _ = asyncio.run(aiokafka.conn.OAuthAuthenticator(sasl_oauth_token_provider=provider).step(None))
    assert sent == SaslMechanismOAuth(**settings.client_options()).auth_bytes()
    assert sent == b"n,,\1auth=Bearer t0ken\1logicalCluster=lkc-1\1identityPoolId=p=2\1\1"
