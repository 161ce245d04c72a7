"""The manual's settings file, with a real agent and broker behind it."""

import json
import re
from pathlib import Path

from harness.processes import service
from harness.registry import Registry
from tests.support.commands import run
from tests.support.schemas import avro, record_of


def test_one_agent_reads_views_orders_logins_and_a_table_of_products(kafka, sqlite_store, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/tasks/formats.md").read_text()
    config = tmp_path / "lensq.toml"
    config.write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    with Registry() as registry:
        order = avro(registry, record_of("Order", customer="string", item="string", quantity="int"))
        topics = {
            "views": [{"actor": {"id": "guest"}, "sku": sku} for sku in "aab"],
            "orders": [order({"customer": "ada", "item": "a", "quantity": 2})],
            "logins": [{"anonymous_id": "guest", "user_id": "ada"}],
            "shop.public.products": [{"op": "r", "after": {"sku": "b", "name": "Bell"}}],
        }
        producer = kafka.producer()
        for topic, records in topics.items():
            kafka.create_topic(1, name=topic)
            for record in records:
                producer.produce(topic, record if isinstance(record, bytes) else json.dumps(record))
        producer.flush()

        where = "--db", sqlite_store.location, "--kafka", kafka.address, "--registry", registry.url
        with service("agent", "--config", config, *where, log=tmp_path / "log") as agent:
            agent.wait_until(
                lambda: all(sqlite_store.offsets(topic) == {0: len(each)} for topic, each in topics.items()),
                "every topic to be read",
            )
    for topic in topics:
        kafka.delete_topic(topic)

    found = run("ratings", "ada", "--db", sqlite_store.location, "--json").json["ratings"]
    assert sorted((each["item"], each["title"], each["value"], each["seen"]) for each in found) == [
        ("a", "", 2 * 1 + 2 * 4, True),
        ("b", "Bell", 1, False),
    ]
