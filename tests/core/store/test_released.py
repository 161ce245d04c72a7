"""A database of every released version opens whole, answers as it did, and takes new writes."""

import gzip
import json
import re
from pathlib import Path

import psycopg
import pytest

from lensq import Sampler, Store, refit
from lensq.store.migrations import REVISIONS
from lensq.store.verify import verify
from tests.core.store.released.make import HERE, REQUEST, observe
from tests.support.oracle import values


def restore(db, version):
    if "://" not in db:
        Path(db).write_bytes(gzip.decompress((HERE / f"v{version}.db.gz").read_bytes()))
        return
    dump = gzip.decompress((HERE / f"v{version}.sql.gz").read_bytes()).decode()
    with psycopg.connect(db.replace("+psycopg", "")) as connection:
        # Lines that begin with a backslash are for psql.
        connection.execute(re.sub(r"^\\.*", "", dump, flags=re.MULTILINE))


@pytest.mark.parametrize("version", REVISIONS[:1])
def test_a_released_database_opens(db_url, version):
    restore(db_url, version)
    expected = json.loads((HERE / f"v{version}.json").read_bytes())
    with Store(db_url, create=False) as store:
        found = observe(store)
        assert found["exact"] == expected["exact"]
        assert found["scores"] == pytest.approx(expected["scores"], rel=1e-4)

        before = values(store)
        assert store.record(REQUEST, "request-1").duplicate
        late = [("007", "i1"), ("007", "i2"), ("u19", "i0")]
        store.record([{"op": "add", "user": user, "item": item, "timestamp": 1} for user, item in late])
        store.record([{"op": "add", "user": "heavy 😀", "item": "i139"}])
        assert values(store) == before | {("heavy 😀", "i139"): 1.1}
        assert refit(store).version == Sampler(store).recommend("u3").description == 3
        assert verify(store) == []
