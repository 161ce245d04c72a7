import json

import click
import pytest

from lensq.decoding.topic_source import RegistrySettings, TopicSource
from lensq.events.fields import Fields
from lensq.events.types import TypeMap
from lensq_services.cli import flags, lensq, topic_flags
from lensq_services.cli.config import offer_config
from tests.support.commands import run

SHOP = """
kafka = ["127.0.0.1:9092", "127.0.0.1:9093"]
user-field = "customer"
registry = "http://127.0.0.1:8081"

[agent]
time-field = "at"

[topics.views]
event-type = "view"
user-field = "actor.id"
format = "avro"

[topics."shop.public.products"]
format = "debezium"
op = "item"
title-field = "name"
"""
REGISTRY = RegistrySettings("http://127.0.0.1:8081")


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text):
        (tmp_path / "lensq.toml").write_text(text)
        return "lensq.toml"

    return write


@pytest.fixture
def sources_of(monkeypatch):
    """The sources that a command like the agent would get."""
    got = []
    stand_in = flags.command("agent")(
        flags.kafka(flags.types(topic_flags.sources(lambda **given: got.append(given))))
    )
    offer_config(stand_in)
    monkeypatch.setitem(lensq.commands, "agent", stand_in)

    def get(*args, part="sources", **environment):
        result = run("agent", *args, **environment)
        assert result.code == 0, result.err
        return got.pop()[part]

    return get


def test_each_topic_has_its_own_settings_over_the_shared_ones(config, sources_of):
    assert sources_of("--config", config(SHOP)) == (
        TopicSource("views", Fields(user="actor.id", time="at"), "avro", "set", "view", REGISTRY),
        TopicSource(
            "shop.public.products",
            Fields("customer", time="at", title="name"),
            "debezium",
            "item",
            None,
            REGISTRY,
        ),
    )


def test_flags_and_the_environment_go_over_a_topics_table(config, sources_of):
    path = config(SHOP)
    (views,) = sources_of("--topic", "views", "--format", "json", LENSQ_CONFIG=path, LENSQ_USER_FIELD="uid")
    assert (views.format, views.fields.user, views.type) == ("json", "uid", "view")
    assert [each.topic for each in sources_of("--topic", "a, b,a", "--kafka", "127.0.0.1:9")] == ["a", "b"]
    both = sources_of("--config", config('topic = "ratings"\n[topics.views]'))
    assert [each.topic for each in both] == ["ratings", "views"]


def test_a_type_map_may_be_a_table_and_a_list(config, sources_of):
    path = config('types = { view = 1, buy = 4 }\nseen-types = ["buy"]')
    assert sources_of("--config", path, part="types") == TypeMap({"view": 1, "buy": 4}, ["buy"])
    path = config("types.view = 1\nseen-types = []")
    assert sources_of("--config", path, part="types") == TypeMap({"view": 1}, [])


def test_a_flag_beats_the_environment_then_the_commands_table_then_the_top(config, tmp_path):
    def written(*args, **environment):
        assert (
            run("record", '{"user": 1, "item": 2}', "--config", "lensq.toml", *args, **environment).code == 0
        )
        (only,) = tmp_path.glob("*.db")
        only.unlink()
        return only.stem

    config('db = "top.db"\n[status]\ndb = "other.db"')
    assert written() == "top"
    config('db = "top.db"\n[record]\ndb = "table.db"')
    assert written() == "table"
    assert written(LENSQ_DB="variable.db") == "variable"
    assert written("--db", "flag.db", LENSQ_DB="variable.db") == "flag"


def test_switches_and_nested_commands(config):
    run(
        "record",
        '{"user": 1, "item": 2}',
        "--config",
        config("json = true\n[dead-letters.replay]\njson = false"),
    )
    assert json.loads(run("status", LENSQ_CONFIG="lensq.toml").out)["ratings"] == 1
    assert run("dead-letters", "replay", LENSQ_CONFIG="lensq.toml").out.startswith("Replayed 0")


def test_every_flag_of_every_command_can_be_set(config):
    def leaves(command, path):
        for name, child in getattr(command, "commands", {}).items():
            yield from (
                leaves(child, (*path, name)) if isinstance(child, click.Group) else [((*path, name), child)]
            )

    def allowed(kind):
        return next(iter(getattr(kind, "choices", ())), getattr(kind, "min", None) or 1)

    for path, command in leaves(lensq, ()):
        options = [each for each in command.params if isinstance(each, click.Option) and each.expose_value]
        values = {each: each.is_flag or allowed(each.type) for each in options}
        lines = [f"{max(each.opts, key=len)[2:]} = {json.dumps(value)}" for each, value in values.items()]
        context = lensq.make_context("lensq", [path[0]])
        context = click.Context(command, parent=context)
        (option,) = (each for each in command.params if each.name == "config")
        option.callback(context, option, config("\n".join([f"[{'.'.join(path)}]", *lines])))
        assert context.default_map.keys() == {each.name for each in options}, path


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('read_token = "x"', "unknown key 'read_token'; did you mean read-token?"),
        ("[agnet]", "unknown key 'agnet'; did you mean agent?"),
        ("[agent]\nrank = 3", "unknown key 'rank' in [agent]"),
        ("[dead-letters.list]\nrank = 3", "unknown key 'rank' in [dead-letters.list]"),
        (
            '[topics.views]\nuser-feild = "a"',
            "unknown key 'user-feild' in [topics.views]; did you mean user-field?",
        ),
        ('[topics.views]\nformat = "xml"', "format in [topics.views]: 'xml' is not one of"),
        ("[topics.shop.ratings]", 'needs quotes: [topics."shop.ratings"]'),
        ('[[topics]]\nname = "a"', "each topic needs a table of its own"),
        ('config = "other.toml"', "unknown key 'config'"),
        ("[refit]\nkeep = 1.5", "keep in [refit]: '1.5' is not a valid integer"),
        ("db = true", "db must be text or a number"),
        ("db = []", "db is an empty list"),
        ('json = "yes"', "json must be true or false"),
        ("db = ", "Invalid value (at end of document)"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_file_and_key(config, text, cause):
    result = run("refit", "--config", config(text))
    assert result.code == 1
    assert result.err.startswith("lensq: lensq.toml: ") and result.err.count("\n") == 1
    assert cause in result.err


def test_a_missing_file_is_an_error(config):
    assert run("status", "--config", "absent.toml").err == "lensq: absent.toml: No such file or directory\n"


def test_help_shows_no_secret_from_the_file(config):
    result = run("agent", "--config", config('kafka-password = "hunter2"'), "--help")
    assert "--kafka-password" in result.out and "hunter2" not in result.out


def test_missing_ids_are_a_list_in_the_file_and_text_in_the_flag(config, sources_of):
    path = config('missing-ids = ["0", "(not set)"]')
    assert sources_of("--config", path)[0].missing_ids == ("0", "(not set)")
    assert sources_of("--missing-ids", "0, anonymous")[0].missing_ids == ("0", "anonymous")
