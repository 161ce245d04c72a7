"""The real Debezium, which takes too long for the suite: `make cdc-check`."""

import csv
import io
import random
from array import array
from contextlib import ExitStack, suppress

import psycopg
import pytest
from confluent_kafka import Consumer, TopicPartition

from harness.debezium import connect, logical_database
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import lensq, service, wait_until
from lensq.events.event import NO_EXPIRY
from lensq.store import Store

TABLES = """
    CREATE TABLE ratings (
        customer numeric(12), sku text, stars numeric(2, 1),
        at timestamptz NOT NULL DEFAULT '2020-01-01 00:00Z', PRIMARY KEY (customer, sku));
    CREATE TABLE reviews (
        id serial PRIMARY KEY, customer bigint NOT NULL, sku text NOT NULL, stars numeric,
        at timestamp NOT NULL DEFAULT '2020-01-01', UNIQUE (customer, sku));
    ALTER TABLE reviews REPLICA IDENTITY FULL;
    CREATE TABLE products (
        sku text PRIMARY KEY, name text, tags text[], price numeric(6, 2), more jsonb, model text, ends date,
        place real[]);
    INSERT INTO products VALUES
        ('a', 'Anvil', '{iron}', 19.90, '{"stock": 3}', 'm', '2100-01-01', '{0.5,-1}'),
        ('b', 'Bell', '{brass,loud}', 5, '{"stock": 1}', 'm', '2100-01-01', '{1,1}');
    INSERT INTO products (sku, name) VALUES ('c', 'Cup'), ('e', 'Eel');
"""
# So long and so random that Postgres stores them apart, and leaves them out of an update's record.
LONG_TAGS = [random.Random(at).randbytes(100).hex() for at in range(60)]
CATALOGUE = {
    "a": ("Anvil", ["iron"], False, {"price": 19.9, "stock": 3}, "m", 4_102_444_800 * 10**6, [0.5, -1]),
    "b": ("Big bell", [], False, {}, "", NO_EXPIRY, []),
    "c": ("Cup", [], True, {}, "", NO_EXPIRY, []),
    "d": ("Cup", [], False, {}, "", NO_EXPIRY, []),
    "e": ("Long eel", LONG_TAGS, False, {}, "", NO_EXPIRY, []),
}
BARE = {
    **{f"{part}.converter": "org.apache.kafka.connect.json.JsonConverter" for part in ("key", "value")},
    **{f"{part}.converter.schemas.enable": "false" for part in ("key", "value")},
}
UNWRAP = {"transforms": "unwrap", "transforms.unwrap.type": "io.debezium.transforms.ExtractNewRecordState"}
CONNECTORS = {
    "wrapped": {},
    "bare": BARE | {"decimal.handling.mode": "double"},
    "unwrapped": BARE
    | UNWRAP
    | {"decimal.handling.mode": "string", "message.key.columns": "public.reviews:customer,sku"},
}
PARTITIONS = {"ratings": 3, "reviews": 1, "products": 2}
COPIES = [(name, table) for name in CONNECTORS for table in ("ratings", "reviews")]
INSERT = "INSERT INTO {} (customer, sku, stars) VALUES (%(user)s, %(item)s, %(stars)s) ON CONFLICT DO NOTHING"
ROW = "customer = %(user)s AND sku = %(item)s"
UPDATE = f"UPDATE {{}} SET stars = %(stars)s, at = at - interval '1 day' WHERE {ROW}"
# What a shop in Tokyo writes into a column that has no time zone.
IN_LOCAL_TIME = f"UPDATE {{}} SET stars = %(stars)s, at = now() + interval '9 hours' WHERE {ROW}"
CHANGES = [
    INSERT,
    INSERT,
    UPDATE,
    f"DELETE FROM {{}} WHERE {ROW}",
    f"DELETE FROM {{0}} WHERE {ROW}; {INSERT.format('{0}')}",
    f"UPDATE {{0}} SET sku = %(other)s WHERE {ROW} "
    "AND NOT EXISTS (SELECT FROM {0} WHERE customer = %(user)s AND sku = %(other)s)",
]


@pytest.fixture(scope="module")
def kafka():
    with Kafka() as broker:
        yield broker


@pytest.fixture
def url():
    with Postgres(durable=False) as postgres:
        yield logical_database(postgres)


@pytest.fixture
def database(url):
    with psycopg.connect(url, autocommit=True) as connection:
        yield connection


def change(database, generator, statements, count):
    for _ in range(count):
        item, other = generator.sample(["a", "b", "c", "007", 'é,"x'], 2)
        stars = generator.choice([None, 0, -1.5, 0.5, 3, 4.5, 5])
        values = {"user": generator.randrange(1, 30), "item": item, "other": other, "stars": stars}
        statement = generator.choice(statements)
        for table in ("ratings", "reviews"):
            psycopg.ClientCursor(database).execute(statement.format(table), values)


def start_agent(kafka, folder, name, table):
    config = folder / f"{name}-{table}.toml"
    config.write_text(f"""
        db = "{folder / f"{name}-{table}.db"}"
        kafka = "{kafka.address}"
        format = "debezium"
        item-field = "sku"
        user-field = "customer"
        topics."{name}.public.{table}" = {{ value-field = "stars", time-field = "at" }}
        [topics."{name}.public.products"]
        op = "item"
        title-field = "name"
        number-fields = "price,more.stock"
        group-field = "model"
        expires-field = "ends"
        vector-field = "place"
    """)
    return service("agent", "--config", config, log=config.with_suffix(".log"))


def ends(consumer, topic, partitions):
    found = {at: consumer.get_watermark_offsets(TopicPartition(topic, at), 30)[1] for at in range(partitions)}
    return {partition: end for partition, end in found.items() if end}


def catalogue(store):
    stored = store.database.fetch("SELECT slot, data FROM lensq_vectors")
    vectors = {index: list(array("f", data)) for index, data in stored}
    return {
        each.item: (
            *(each.title, list(each.tags), each.hidden),
            *(each.numbers or {}, each.group, each.expires, vectors.get(each.index, [])),
        )
        for each in store.catalogue_since(0)
        if each.title
    }


def test_the_export_equals_the_table(kafka, url, database, tmp_path):
    generator = random.Random(1)
    with ExitStack() as stack:
        consumer = Consumer({"bootstrap.servers": kafka.address, "group.id": "check"})
        stack.callback(consumer.close)
        database.execute(TABLES)
        database.execute("UPDATE products SET tags = %s WHERE sku = 'e'", [LONG_TAGS])
        for name in CONNECTORS:
            for table, partitions in PARTITIONS.items():
                kafka.create_topic(partitions, name=f"{name}.public.{table}")
        stores = {copy: stack.enter_context(Store(tmp_path / f"{'-'.join(copy)}.db")) for copy in COPIES}
        agents = {copy: stack.enter_context(start_agent(kafka, tmp_path, *copy)) for copy in COPIES}

        def compare(worker, name, table):
            store, topic = stores[name, table], f"{name}.public.{table}"
            rows = database.execute(
                f"SELECT customer::text, sku, stars::float FROM {table} WHERE stars IS NOT NULL"
            )
            expected = sorted(rows)

            def caught_up():
                assert agents[name, table].running, agents[name, table].output
                assert " is held " not in agents[name, table].output
                assert store.dead_letters(5) == []
                read = {partition: end for partition, end in store.offsets(topic).items() if end}
                if store.status().ratings != len(expected) or read != ends(
                    consumer, topic, PARTITIONS[table]
                ):
                    return False
                exported[:] = csv.DictReader(io.StringIO(lensq("export", "--db", store.location).stdout))
                return sorted((row["user"], row["item"], float(row["value"])) for row in exported) == expected

            exported = []
            worker.wait_until(caught_up, f"the export to equal {topic}", timeout=300)
            print(f"{topic}: {len(expected)} equal after {sum(store.offsets(topic).values())} records")
            return exported

        change(database, generator, [INSERT], 100)
        with connect(kafka, url, CONNECTORS, tmp_path) as worker:
            for copy in COPIES:
                dates = {row["timestamp"][:10] for row in compare(worker, *copy)}
                # The unwrap transform hides that a row is a snapshot's.
                assert dates == {"2020-01-01"} or copy[0] == "unwrapped"
            change(database, generator, CHANGES, 1000)
            before = stores[COPIES[0]].status().events
            change(database, generator, CHANGES, 1000)
            worker.wait_until(lambda: stores[COPIES[0]].status().events > before, "changes to arrive")
            for copy in COPIES:
                agents[copy].kill()
                agents[copy] = stack.enter_context(start_agent(kafka, tmp_path, *copy))
        # Connect was killed too, so it sends again what it had not yet noted as sent.
        change(database, generator, CHANGES, 1000)
        database.execute("""
            UPDATE products SET name = 'Big bell', tags = NULL, price = NULL, more = NULL, model = NULL,
                ends = NULL, place = NULL WHERE sku = 'b';
            UPDATE products SET sku = 'd' WHERE sku = 'c';
            UPDATE products SET name = 'Long eel' WHERE sku = 'e'""")
        with connect(kafka, url, CONNECTORS, tmp_path) as worker:
            for copy in COPIES:
                compare(worker, *copy)
                with suppress(TimeoutError):
                    wait_until(lambda store=stores[copy]: catalogue(store) == CATALOGUE, "the catalogue")
                assert catalogue(stores[copy]) == CATALOGUE

        # Debezium loses its place and misses some changes, which only a second snapshot then brings.
        in_use = "SELECT FROM pg_replication_slots WHERE active"
        wait_until(lambda: not database.execute(in_use).rowcount, "Postgres to miss the connectors")
        database.execute("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots")
        (tmp_path / "offsets").unlink()
        change(database, generator, [INSERT, UPDATE, IN_LOCAL_TIME], 300)
        with connect(kafka, url, CONNECTORS, tmp_path) as worker:
            for _ in range(2):
                for copy in COPIES:
                    compare(worker, *copy)
                change(database, generator, CHANGES, 300)
        assert "another snapshot of table" in agents[COPIES[0]].output


HELD = {
    ("encoded", "numbered"): "decimal.handling.mode=string",
    ("encoded", "half_defaulted"): "REPLICA IDENTITY FULL",
    ("typed", "defaulted"): "REPLICA IDENTITY FULL",
    ("flat", "defaulted"): "remove the unwrap transform",
}


def test_what_cannot_be_followed_holds_the_topic_and_names_the_remedy(kafka, url, database, tmp_path):
    database.execute("""
        CREATE TABLE numbered (customer numeric(12), sku text, PRIMARY KEY (customer, sku));
        CREATE TABLE defaulted (
            id serial PRIMARY KEY, customer bigint NOT NULL DEFAULT 1, sku text NOT NULL DEFAULT 'unknown');
        CREATE TABLE half_defaulted (
            id serial PRIMARY KEY, customer bigint NOT NULL, sku text NOT NULL DEFAULT 'x');
        INSERT INTO half_defaulted (customer, sku) VALUES (7, 'a');
        INSERT INTO numbered VALUES (7, 'a');
        INSERT INTO defaulted (customer, sku) VALUES (7, 'a')""")
    with ExitStack() as stack:
        agents = {}
        for name, table in (*HELD, ("encoded", "defaulted")):
            topic, db = kafka.create_topic(1, name=f"{name}.public.{table}"), tmp_path / f"{name}-{table}.db"
            flags = "--format", "debezium", "--user-field", "customer", "--item-field", "sku", "--db", db
            agent = service(
                "agent", "--kafka", kafka.address, "--topic", topic, *flags, log=db.with_suffix(".log")
            )
            agents[name, table] = stack.enter_context(agent), stack.enter_context(Store(db))
        connectors = {"encoded": BARE, "typed": {}, "flat": BARE | UNWRAP}
        worker = stack.enter_context(connect(kafka, url, connectors, tmp_path))
        for copy in (("encoded", "defaulted"), ("encoded", "half_defaulted"), ("typed", "defaulted")):
            store = agents[copy][1]
            worker.wait_until(lambda store=store: store.status().ratings, "the snapshot", timeout=300)
        agents["flat", "defaulted"][0].wait_for_output(" is held ")
        database.execute("DELETE FROM defaulted; DELETE FROM half_defaulted")
        for copy, remedy in HELD.items():
            agent, store = agents[copy]
            agent.wait_for_output(" is held ")
            assert remedy in agent.output and agent.running and not store.dead_letters(1)
        assert not agents["encoded", "numbered"][1].status().ratings
        # Nothing in this record tells the two defaults from real ids.
        agents["encoded", "defaulted"][0].wait_for_output("cannot tell a column's default from its value")
