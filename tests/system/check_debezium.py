"""The real Debezium, which takes too long for the suite: `make cdc-check`."""

import csv
import io
import random
from contextlib import ExitStack

import psycopg
from confluent_kafka import Consumer, TopicPartition

from harness.debezium import connect, logical_database
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import lensq, service
from lensq.store import Store

TABLES = """
    CREATE TABLE ratings (
        customer bigint, sku text, stars numeric(2, 1), at timestamptz NOT NULL DEFAULT '2020-01-01 00:00Z',
        PRIMARY KEY (customer, sku));
    CREATE TABLE reviews (
        id serial PRIMARY KEY, customer bigint NOT NULL, sku text NOT NULL, stars numeric,
        at timestamp NOT NULL DEFAULT '2020-01-01', UNIQUE (customer, sku));
    ALTER TABLE reviews REPLICA IDENTITY FULL;
    CREATE TABLE products (sku text PRIMARY KEY, name text, tags text[]);
    INSERT INTO products VALUES ('a', 'Anvil', '{iron}'), ('b', 'Bell', '{brass,loud}'), ('c', 'Cup', NULL);
"""
CONNECTORS = {
    "wrapped": {},
    "bare": {
        "decimal.handling.mode": "double",
        **{f"{part}.converter": "org.apache.kafka.connect.json.JsonConverter" for part in ("key", "value")},
        **{f"{part}.converter.schemas.enable": "false" for part in ("key", "value")},
    },
}
PARTITIONS = {"ratings": 3, "reviews": 1, "products": 2}
COPIES = [(name, table) for name in CONNECTORS for table in ("ratings", "reviews")]
INSERT = "INSERT INTO {} (customer, sku, stars) VALUES (%(user)s, %(item)s, %(stars)s) ON CONFLICT DO NOTHING"
ROW = "customer = %(user)s AND sku = %(item)s"
CHANGES = [
    INSERT,
    INSERT,
    f"UPDATE {{}} SET stars = %(stars)s, at = at - interval '1 day' WHERE {ROW}",
    f"DELETE FROM {{}} WHERE {ROW}",
    f"DELETE FROM {{0}} WHERE {ROW}; {INSERT.format('{0}')}",
    f"UPDATE {{0}} SET sku = %(other)s WHERE {ROW} "
    "AND NOT EXISTS (SELECT FROM {0} WHERE customer = %(user)s AND sku = %(other)s)",
]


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
        topics."{name}.public.products" = {{ op = "item", title-field = "name" }}
    """)
    return service("agent", "--config", config, log=config.with_suffix(".log"))


def ends(consumer, topic, partitions):
    found = {at: consumer.get_watermark_offsets(TopicPartition(topic, at), 30)[1] for at in range(partitions)}
    return {partition: end for partition, end in found.items() if end}


def test_the_export_equals_the_table(tmp_path):
    generator = random.Random(1)
    with ExitStack() as stack:
        kafka, postgres = stack.enter_context(Kafka()), stack.enter_context(Postgres(durable=False))
        consumer = Consumer({"bootstrap.servers": kafka.address, "group.id": "check"})
        stack.callback(consumer.close)
        url = logical_database(postgres)
        database = stack.enter_context(psycopg.connect(url, autocommit=True))
        database.execute(TABLES)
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
                assert {row["timestamp"][:10] for row in compare(worker, *copy)} == {"2020-01-01"}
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
            UPDATE products SET name = 'Big bell', tags = NULL WHERE sku = 'b';
            UPDATE products SET sku = 'd' WHERE sku = 'c'""")
        with connect(kafka, url, CONNECTORS, tmp_path) as worker:
            for copy in COPIES:
                compare(worker, *copy)
                worker.wait_until(lambda store=stores[copy]: catalogue(store) == CATALOGUE, "the catalogue")


CATALOGUE = {
    "a": ("Anvil", ["iron"], False),
    "b": ("Big bell", [], False),
    "c": ("Cup", [], True),
    "d": ("Cup", [], False),
}


def catalogue(store):
    return {
        each.item: (each.title, list(each.tags), each.hidden)
        for each in store.catalogue_since(0)
        if each.title
    }
