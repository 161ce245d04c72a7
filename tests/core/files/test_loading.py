import csv

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import lensq
from lensq.engine.bulk import as_tables, recommend_all
from lensq.errors import InvalidInputError
from lensq.files import load, write_table
from tests.support.oracle import values

COLUMNS = {"userId": [0, 0, 1], "movieId": [1, 2, 0], "rating": [4.0, 2.5, 1.0]}
STORED = {("0", "1"): 4, ("0", "2"): 2.5, ("1", "0"): 1}
FRAME = pd.DataFrame(COLUMNS)
MATRIX = sparse.csr_array((COLUMNS["rating"], (COLUMNS["userId"], COLUMNS["movieId"])))
SOURCES = {
    "pandas": FRAME,
    "indexed": FRAME.set_index(["userId", "movieId"]),
    "series": FRAME.set_index(["userId", "movieId"])["rating"],
    "unnamed": FRAME.set_axis(range(3), axis=1),
    "mixed objects": FRAME.assign(movieId=[1, "2", 0.0], note=[{}, 1, object()]),
    "categories": FRAME.astype({"userId": "category", "movieId": "Int64"}),
    "pivot": FRAME.pivot(index="userId", columns="movieId", values="rating"),
    "pivot of two levels": FRAME.pivot_table(index="userId", columns="movieId"),
    "pivot with a column of users": FRAME.pivot(
        index="userId", columns="movieId", values="rating"
    ).reset_index(),
    "lists": FRAME.groupby("userId").agg(list),
    "polars": pl.DataFrame(COLUMNS).with_columns(
        pl.col("userId").cast(pl.String), pl.col("movieId").cast(pl.String).cast(pl.Categorical)
    ),
    "polars lists": pl.DataFrame(COLUMNS).cast({"movieId": pl.String}).group_by("userId").agg(pl.all()),
    "arrow": pa.concat_tables([pa.table(COLUMNS)[:1], pa.table(COLUMNS)[1:]]),
    "sparse array": MATRIX,
    "sparse matrix": sparse.lil_matrix(MATRIX),
    "dense": np.pad(MATRIX.toarray(), ((0, 0), (0, 3))),
    "several": [FRAME[:1], FRAME[1:]],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SOURCES)
def test_data_in_memory(sqlite_store, name):
    assert load(sqlite_store, SOURCES[name]).stored == 3
    assert values(sqlite_store) == STORED


def test_flags_are_keywords_and_doubts_are_warnings(sqlite_store):
    frame = pd.DataFrame(
        {"who": ["u", "u", None], "what": ["a", "a", "b"], "at": pd.to_datetime(["2024-01-31"] * 3)}
    )
    flags = {"user_field": "who", "item_field": "what", "time_field": "at"}
    with pytest.warns(UserWarning) as caught:
        load(sqlite_store, frame, items=pl.DataFrame({"id": ["a"], "tags": [["x, y", "z"]]}), **flags)
    assert ["replaced" in str(caught[0].message), "row 3: user is empty" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert sqlite_store.catalogue_since(0)[0].tags == ("x, y", "z")
    assert lensq.Sampler(sqlite_store).ratings("u")[0].timestamp == "2024-01-31T00:00:00Z"


def test_a_cell_that_is_run_twice_adds_once(sqlite_store):
    load(sqlite_store, FRAME, op="add")
    with pytest.warns(UserWarning, match="again=True"):
        load(sqlite_store, FRAME.copy(), op="add")
    load(sqlite_store, FRAME.assign(rating=1), op="add")
    assert values(sqlite_store) == {pair: value + 1 for pair, value in STORED.items()}


@pytest.mark.parametrize(
    ("source", "cause"), [(7, "cannot load a int"), (pd.DataFrame({"a": ["x"]}), "--user-field")]
)
def test_what_is_no_table_of_ratings(sqlite_store, source, cause):
    with pytest.raises(InvalidInputError, match=cause):
        load(sqlite_store, source)


@pytest.fixture
def sampler(sqlite_store):
    users, items = np.random.default_rng(0).integers(0, 30, (2, 200))
    load(sqlite_store, pd.DataFrame({"user": users, "item": [f"={item}" for item in items]}), op="add")
    lensq.refit(sqlite_store)
    return lensq.Sampler(sqlite_store)


def test_the_table_holds_each_users_answer(sampler):
    expected = [
        {"user": user, "rank": rank, "item": each.item, "score": each.score, "title": ""}
        for user in sampler.users()
        for rank, each in enumerate(sampler.recommend(user, 3).items, 1)
    ]
    assert len(expected) == 90 and recommend_all(sampler, 3).to_pylist() == expected
    drawn = recommend_all(sampler, 2, mode="draw", probabilities=True)
    assert all(0 < chance <= 1 for chance in drawn["probability"].to_pylist())


def test_a_placement_with_large_answers_is_asked_for_fewer_users_at_once(sampler):
    lensq.save_placement(sampler.store, "wide", "count = 1000\nexplain = 99")
    assert recommend_all(sampler, placement="wide") == recommend_all(sampler, 1000)


def test_a_written_table(sampler, tmp_path):
    table = recommend_all(sampler, 3)
    assert write_table(tmp_path / "top.parquet", [table]) == write_table(tmp_path / "top.csv", [table]) == 90
    assert pq.read_table(tmp_path / "top.parquet") == table
    with (tmp_path / "top.csv").open() as file:
        assert [row["item"] for row in csv.DictReader(file)] == [
            "'" + item for item in table["item"].to_pylist()
        ]
    write_table(tmp_path / "none.csv", as_tables([]))
    assert (tmp_path / "none.csv").read_text() == '"user","rank","item","score","title"\n'


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def failing():
        yield pa.table({"a": [1]})
        raise KeyboardInterrupt

    (folder := tmp_path / "out").mkdir()
    (folder / "top.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(folder / "top.csv", failing())
    assert [(file.name, file.read_text()) for file in folder.iterdir()] == [("top.csv", "old")]
    for name, cause in (("top.txt", r"\.csv or \.parquet"), ("gone/top.csv", "cannot write")):
        with pytest.raises(InvalidInputError, match=cause):
            write_table(folder / name, failing())
