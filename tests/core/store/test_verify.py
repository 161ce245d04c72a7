import numpy as np
import pytest

from lensq.store import schema
from lensq.store.tree import pages
from lensq.store.tree.page_format import CELL
from lensq.store.verify import verify
from tests.support.experiments import START, launch, showing

HEAVY = 1 << 32


def edit(table, key, dtype, field, change):
    def damage(session):
        keys = np.array([key])
        page = np.frombuffer(bytearray(pages.read_blobs(session, table, keys)[0]), dtype)
        (page[field] if field else page)[0] += change
        pages.write_blobs(session, table, keys, [page.tobytes()])

    return damage


def run(sql):
    return lambda session: session.run(sql)


@pytest.mark.parametrize(
    ("damage", "report"),
    [
        (edit(schema.row_pages, 0, CELL, "value", 1), "norm of row 0"),
        (edit(schema.row_pages, 0, CELL, "item", 9999), "item that does not exist"),
        (edit(schema.row_pages, HEAVY, CELL, "value", 1), "page 1 of row 1 does not match"),
        (edit(schema.row_pages, HEAVY + 1, CELL, "item", 1), "holds another page's item"),
        (edit(schema.row_pages, HEAVY + 1, CELL, "item", 16), "out of order"),
        (edit(schema.norm_pages, 2 << 32, "<f8", None, 1), "level 2 of the norm tree"),
        (edit(schema.count_pages, 0, "<i4", None, 1), "counts of item 0"),
        (run(f"DELETE FROM lensq_row_pages WHERE key = {HEAVY + 2}"), "page 2 of row 1 does not match"),
        (run(f"DELETE FROM lensq_row_pages WHERE key = {HEAVY}"), "has no parent"),
        (run("UPDATE lensq_row_pages SET data = x'00' WHERE key = 0"), "whole number of cells"),
        (run("UPDATE lensq_norm_pages SET data = x'00' WHERE key = 0"), "wrong size"),
        (run("UPDATE lensq_state SET ratings = 5"), "counter of ratings says 5"),
        (run("DELETE FROM lensq_users WHERE slot = 0"), "user_slots"),
    ],
)
def test_each_kind_of_damage_is_found(sqlite_store, damage, report):
    sqlite_store.record([{"user": "light", "item": 0}] + [{"user": "heavy", "item": n} for n in range(200)])
    assert verify(sqlite_store) == []
    with sqlite_store.database.writing() as session:
        damage(session)
    assert any(report in problem for problem in verify(sqlite_store))


@pytest.mark.parametrize(
    ("sql", "report"),
    [
        ("DELETE FROM lensq_ends", "stored owners of row 0"),
        ("DELETE FROM lensq_links", "link of row 0"),
        ("UPDATE lensq_user_changes SET target = 0", "stored owners of row 0"),
        ("UPDATE lensq_showings SET slot = sender", "lensq_showings has a row from row 0"),
        ("UPDATE lensq_exposures SET slot = sender", "lensq_exposures has a row from row 0"),
        ("UPDATE lensq_outcomes SET slot = sender", "lensq_outcomes has a row from row 0"),
        ("DELETE FROM lensq_purges", "lensq_showings has a row that is erased"),
        ("DELETE FROM lensq_purges", "revenue lines has a line that is erased"),
        ("DELETE FROM lensq_purges", "event log has an event that is erased"),
        ("UPDATE lensq_log SET oldest = newest + 1", "event log does not match its header"),
        ("UPDATE lensq_revenue SET newest = 0", "revenue lines does not match its header"),
        ("UPDATE lensq_revenue SET names = '[]'", "revenue lines is damaged"),
        ("DELETE FROM lensq_item_search WHERE slot = 1", "search text of item 1"),
        ("UPDATE lensq_item_search SET text = 'y'", "search text of item 0"),
        ("DELETE FROM lensq_documents", "placement 'home' is not its newest revision"),
    ],
)
def test_damage_to_a_shops_tables_is_found(sqlite_store, sql, report):
    launch(sqlite_store)
    for user in ("guest", "leaver"):
        order = {"user": user, "item": "x", "type": "buy", "revenue": 5, "timestamp": START + 1}
        sqlite_store.record([order, showing(user, user, ["x"], 0)])
    sqlite_store.record([{"op": "merge_user", "user": "guest", "into": "ann"}])
    sqlite_store.record([{"op": "delete_user", "user": "leaver"}])
    assert verify(sqlite_store) == []
    with sqlite_store.database.writing() as session:
        session.run(sql)
    assert any(report in problem for problem in verify(sqlite_store))
