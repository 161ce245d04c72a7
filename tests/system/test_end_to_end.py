"""MovieLens through real Kafka, with the agent, the refitter and the sampler in separate processes."""

import csv
import uuid
from contextlib import ExitStack

import numpy as np
import pytest

from harness.processes import free_port, lensq, service
from lensq import Client
from tests.support.commands import run

SINGULAR_VALUES = [534.42, 231.24, 191.15, 170.42, 154.55, 147.34, 135.66, 122.66, 121.44, 113.11]


@pytest.fixture(scope="module")
def ratings_file(data_dir):
    return data_dir / "ml-latest-small" / "ratings.csv"


@pytest.fixture(scope="module")
def truth(ratings_file):
    """Labels for every user, and the weights that NumPy's rank-10 pseudoinverse gives them."""
    table = np.loadtxt(ratings_file, delimiter=",", skiprows=1)
    (users, rows), (items, columns) = (
        np.unique(table[:, at].astype(int), return_inverse=True) for at in (0, 1)
    )
    matrix = np.zeros((len(users), len(items)))
    matrix[rows, columns] = table[:, 2]
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    labels = np.random.default_rng(0).standard_normal(len(users))
    weights = right[:10].T @ (left[:, :10].T @ labels / values[:10])
    return dict(zip(map(str, users), labels.tolist(), strict=True)), dict(
        zip(map(str, items), weights, strict=True)
    )


def test_the_whole_pipeline(db_url, kafka, ratings_file, truth, tmp_path):
    address, db = f"127.0.0.1:{free_port()}", ("--db", db_url)
    topic = ("--kafka", kafka.address, "--topic", f"ratings-{uuid.uuid4().hex}")
    with ExitStack() as stack:
        commands = {"agent": topic, "refitter": ("--interval", 1), "sampler": ("--listen", address)}
        agent, refitter, sampler = (
            stack.enter_context(service(name, *db, *flags, log=tmp_path / name))
            for name, flags in commands.items()
        )
        lensq("publish", ratings_file, *topic)
        sampler.wait_for_output("serving gRPC")
        client = stack.enter_context(Client(address))
        agent.wait_until(lambda: client.status().events >= 100_836, "every rating")
        refitter.wait_until(lambda: client.status().events_since_refit == 0, "a description of them all")
        status = client.status()
        assert (status.users, status.items, status.ratings, status.rejected) == (610, 9724, 100_836, 0)
        sampler.wait_until(lambda: client.recommend("1").description == status.description, "the swap")

        answer = client.recommend("1", 20)
        seen = {rating.item for rating in client.ratings("1", 1000)}
        assert answer.strategy == "top" and len({each.item for each in answer.items} - seen) == 20
        assert client.spectrum().singular_values[:10] == pytest.approx(SINGULAR_VALUES, rel=1e-3)

        labels, exact = truth
        (tmp_path / "labels.csv").write_text(
            "user,value\n" + "".join(f"{u},{v}\n" for u, v in labels.items())
        )
        weights = run("solve", tmp_path / "labels.csv", "--rank", 10, "--server", address, "--json").json[
            "weights"
        ]
        error = np.linalg.norm([weights[item] - weight for item, weight in exact.items()])
        assert error < 0.02 * np.linalg.norm(list(exact.values()))

        assert [process.stop() for process in (agent, refitter, sampler)] == [0, 0, 0]
    assert run("verify", *db).code == 0


def test_the_overall_taste_ranks_the_test_split_well(ratings_file, tmp_path):
    with ratings_file.open(newline="") as file:
        header, *rows = csv.reader(file)
    for name, held in (("train", False), ("test", True)):
        with (tmp_path / name).open("w", newline="") as file:
            csv.writer(file).writerows(
                [header, *(row for at, row in enumerate(rows) if (at % 5 == 4) == held)]
            )
    db = ("--db", tmp_path / "lensq.db")
    # Every held-out rating counts as a hit here, whatever its stars.
    assert run("import", tmp_path / "train", *db).code == 0
    assert run("refit", "--likes", "positive", "--save", "--seed", 0, *db).code == 0

    # Computed here from the served answers, with none of the project's own metric code.
    relevant = {}
    for user, item, *_ in rows[4::5]:
        relevant.setdefault(user, set()).add(item)
    discounts = 1 / np.log2(np.arange(2, 22))
    gains = [
        discounts @ [each["item"] in wanted for each in line["items"]] / discounts[: len(wanted)].sum()
        for line in run("recommend", "--all", "-n", 20, "--goal", "taste", "--json", *db).lines
        if (wanted := relevant.get(line["user"]))
    ]
    assert len(gains) == len(relevant) and np.mean(gains) >= 0.345
    measured = run("evaluate", "--test", tmp_path / "test", "--json", *db).json
    assert measured["ndcg"] == pytest.approx(np.mean(gains), abs=0.005)
    assert measured["popularity"]["ndcg"] == pytest.approx(0.182, abs=0.002)
