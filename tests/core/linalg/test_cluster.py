"""Real Dask processes, some of which have another release of lensq."""

import operator
import shutil
from pathlib import Path

import pytest

import lensq
from harness.cluster import Cluster
from lensq.errors import UnavailableError
from lensq.linalg.cluster import Secret, connect, release

PASSWORD = "hunter2"


def another_release(folder, change):
    shutil.copytree(Path(lensq.__file__).parent, folder / "lensq")
    module = folder / "lensq" / "linalg" / "cluster.py"
    module.write_text(change(module.read_text()))
    return folder


def test_a_worker_of_another_release_is_named_and_is_told_no_secret(tmp_path):
    # It can unpickle neither the question about its release nor a task.
    older = another_release(tmp_path / "older", lambda _: "")
    with Cluster(tmp_path) as cluster, connect(cluster.address) as connected:
        cluster.add_workers(1)
        parts = connected.spread([connected.secret(PASSWORD)])
        assert parts.sum(Secret.reveal) == PASSWORD

        (stranger,) = cluster.add_workers(1, older)
        with pytest.raises(UnavailableError, match=r"worker tcp://\S+ of .* another release .*older one"):
            parts.sum(operator.add, 1)
    assert "release" in stranger.output and PASSWORD not in stranger.output + cluster.scheduler.output


def test_a_scheduler_of_another_release_is_named(tmp_path):
    newer = another_release(tmp_path / "newer", lambda text: f"{text}\nCONNECT_SECONDS = 31.0\n")
    with (
        Cluster(tmp_path, newer) as cluster,
        pytest.raises(UnavailableError, match=r"the scheduler of .* another release of lensq \(\d") as raised,
        connect(cluster.address),
    ):
        pass
    assert str(raised.value).count(release()) == 1
