"""An import that is killed before or after its commit can be run again, and its plays count once."""

import sys
from collections import Counter

import numpy as np
import pytest

from harness.processes import Process, lensq
from lensq.store import Store
from lensq.store.verify import verify
from tests.support.oracle import values

# A real import in small batches, which stands still at the chosen moment so that the kill lands there.
IMPORT = """
import sys, time
from lensq.files import ReadOptions, byte_stream, import_file, spool
from lensq.store import Store

db, path, moment = sys.argv[1:]
byte_stream.BLOCK_BYTES, spool._BATCH_BYTES = 2**16, 2**18

def pause(stage, done, total):
    if stage.startswith(moment) and done > total / 2:
        print("paused", flush=True)
        time.sleep(600)

import_file(Store(db), path, ReadOptions(op="add"), progress=pause)
pause("Committed", 1, 1)
"""


@pytest.mark.parametrize("moment", ["Writing", "Committed"])
def test_a_killed_import_can_be_run_again(db_url, tmp_path, moment):
    pairs = np.random.default_rng(0).integers(0, 300, (30_000, 2))
    plays = [(f"u{user}", f"i{item}") for user, item in pairs]
    path = tmp_path / "plays.csv"
    path.write_text("user,item\n" + "".join(f"{user},{item}\n" for user, item in plays))

    with Process([sys.executable, "-c", IMPORT, db_url, path, moment], tmp_path / "log") as child:
        child.wait_for_output("paused")
        child.kill()
    with Store(db_url) as store:
        assert values(store) == (Counter(plays) if moment == "Committed" else {})
        lensq("import", path, "--op", "add", "--db", db_url)
        assert values(store) == Counter(plays)
        assert not verify(store)
