import gzip
import json
import tempfile

import pytest

from lensq import limits
from lensq.errors import InvalidInputError, UnavailableError
from lensq.files import ReadOptions, byte_stream, import_file, spool
from lensq.store.verify import verify
from tests.support.files import write
from tests.support.oracle import Oracle, contents, values

PLAYS = "user,song\nann,a\nann,a\nbob,a\n,a\n"


def test_good_rows_load_and_bad_ones_become_dead_letters(store, tmp_path):
    path = write(tmp_path, "userId,movieId,rating\n1,007,4\n1,7,0\n2,,3.5\n2,7,five\n2,007,2\n")
    for _ in range(2):
        report = import_file(store, path)
        assert (report.ratings, report.rejected, report.repeated) == (3, 2, False)
        assert values(store) == {("1", "007"): 4, ("1", "7"): 0, ("2", "007"): 2}
        assert [
            (letter.origin.source, letter.origin.offset, json.loads(letter.payload))
            for _, letter in store.dead_letters(10)
        ] == [
            ("ratings.csv", 5, {"op": "set", "user": "2", "item": "7", "value": "five"}),
            ("ratings.csv", 4, {"op": "set", "user": "2", "value": 3.5}),
        ]


def test_a_mostly_bad_file_and_a_dry_run_write_nothing(sqlite_store, tmp_path, monkeypatch):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 64)
    before = sqlite_store.state()
    items = write(tmp_path, "item,title\ni,A title\n", "items.csv")
    good = "user,item,value\n" + "u,i,1\n" * 50
    with pytest.raises(InvalidInputError, match="51 of 101 rows are bad, so none is taken; line 52: value"):
        import_file(sqlite_store, write(tmp_path, good + "u,i,x\n" * 51), items=items)
    report = import_file(sqlite_store, write(tmp_path, good), items=items, dry_run=True)
    assert (report.ratings, report.items, report.files[0].preview[0]["user"]) == (50, 1, "u")
    assert sqlite_store.state() == before


def test_bad_rows_beyond_what_the_store_keeps_are_still_counted(sqlite_store, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DEAD_LETTERS", 3)
    report = import_file(sqlite_store, write(tmp_path, "user,item\n" + "u,i\nu,\n" * 5))
    assert (report.rejected, len(sqlite_store.dead_letters(10))) == (5, 3)


def test_a_play_log_counts_once_whatever_its_name(store, tmp_path):
    adding = ReadOptions(op="add")
    assert not import_file(store, write(tmp_path, PLAYS), adding).repeated
    copy = write(tmp_path, gzip.compress(PLAYS.encode()), "copy.gz")
    assert import_file(store, copy, adding).repeated
    assert values(store) == {("ann", "a"): 2, ("bob", "a"): 1}
    import_file(store, copy, adding, again=True)
    import_file(store, write(tmp_path, "user,song\nbob,a\n"), adding)
    assert values(store) == {("ann", "a"): 4, ("bob", "a"): 3}


def test_a_log_that_the_first_release_counted_is_not_counted_again(sqlite_store, tmp_path):
    with sqlite_store.write() as transaction:
        transaction.claim("import:c90c53f0855c221ab595680eefcb45caea6114648248f0bba91081d33840275b")
    path = write(tmp_path, "user,event,song\nann,play,a\n")
    assert import_file(sqlite_store, path, ReadOptions(op="add")).repeated


def test_a_sum_that_the_store_refuses_is_counted(sqlite_store, tmp_path):
    report = import_file(sqlite_store, write(tmp_path, "u,i,9e8\nu,i,9e8\n"), ReadOptions(op="add"))
    assert (report.ratings, report.rejected, sqlite_store.dead_letters(1)[0][1].origin.offset) == (1, 1, 2)


@pytest.mark.parametrize("erased", [[], ["u2"]])
def test_a_file_of_events_means_what_it_would_on_kafka(sqlite_store, tmp_path, monkeypatch, erased):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 4096)
    monkeypatch.setattr(spool, "_BATCH_BYTES", 2000)
    monkeypatch.setattr(spool, "_WINDOW_BYTES", 20_000)
    events = [{"user": f"u{at % 7}", "item": f"i{at % 11}", "timestamp": 1} for at in range(1001)]
    # Their times tie, so the result shows whether each user's events kept their order.
    events += [event | {"value": at} for at, event in enumerate(events)]
    events += [
        {"op": "add", "user": "u0", "item": "new", "value": 2.5, "timestamp": 2000},
        {"op": "delete", "user": "u1", "item": "i1", "timestamp": 2000},
    ]
    oracle = Oracle()
    for event in events:
        if event["user"] not in erased:
            oracle.apply(event)
    events += [{"op": "delete_user", "user": user, "timestamp": 2000} for user in erased]
    events.append({"op": "item", "item": "i3", "title": "Three", "tags": ["a|b"], "hidden": True})
    import_file(sqlite_store, write(tmp_path, "\n".join(map(json.dumps, events))))
    assert contents(sqlite_store) == oracle.contents()
    described = {item.item: (item.title, item.tags, item.hidden) for item in sqlite_store.catalogue_since(0)}
    assert described["i3"] == ("Three", ("a|b",), True)
    assert "" not in described and not verify(sqlite_store)


@pytest.mark.parametrize("size", [0, 40, 1000])
def test_the_log_gets_the_newest_events_in_order_of_time(sqlite_store, tmp_path, monkeypatch, size):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 512)
    monkeypatch.setattr(spool, "_BATCH_BYTES", 2000)
    sqlite_store.set_log_size(size)
    seconds = [10**9 + at * 37 % 200 for at in range(200)]
    rows = (f"u{at // 20},i{at % 20},{second}\n" for at, second in enumerate(seconds))
    assert import_file(sqlite_store, write(tmp_path, "user,item,time\n" + "".join(rows))).ratings == 200
    with sqlite_store.snapshot() as snapshot:
        assert (snapshot.recent_events().times // 10**6).tolist() == sorted(seconds)[max(200 - size, 0) :]
    assert len(values(sqlite_store)) == 200 and not verify(sqlite_store)


@pytest.mark.parametrize(
    "content",
    [
        'movieId,title,genres\n007,"Heat, The",Crime|Drama\n',
        "007::Heat, The::Crime|Drama\n8::Up::Family\n",
        'id;name;categories\n007;Heat, The;"Crime, Drama"\n',
        "item\ttitle\ttags\n007\tHeat, The\t['Crime', 'Drama']\n",
        '[{"id": "007", "title": "Heat, The", "tags": ["Crime", "Drama"]}]',
    ],
)
def test_catalogues(sqlite_store, tmp_path, content):
    import_file(sqlite_store, None, items=write(tmp_path, content))
    first = sqlite_store.catalogue_since(0)[0]
    assert (first.item, first.title, first.tags) == ("007", "Heat, The", ("Crime", "Drama"))


def test_progress_reaches_the_end_of_each_stage(sqlite_store, tmp_path):
    calls = []
    import_file(sqlite_store, write(tmp_path, PLAYS), progress=lambda *call: calls.append(call))
    last = {stage: (done, total) for stage, done, total in calls}
    assert last == {"Reading ratings.csv": (len(PLAYS), len(PLAYS)), "Writing": (3, 3)}


def test_a_missing_temporary_folder_is_not_blamed_on_the_file(sqlite_store, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(UnavailableError, match="TMPDIR"):
        import_file(sqlite_store, write(tmp_path, PLAYS))


@pytest.mark.parametrize(
    ("name", "items", "counts", "known"),
    [
        ("ml-latest-small/ratings.csv", "ml-latest-small/movies.csv", (610, 100_836), ("1", "3", 4)),
        ("movietweetings/ratings.dat", None, (16_554, 100_000), ("2", "0104257", 8)),
        ("gowalla/train.csv.gz", None, (29_858, 810_128), ("0", "1", 1)),
    ],
)
def test_public_data_loads_as_shipped(sqlite_store, data_dir, name, items, counts, known):
    report = import_file(sqlite_store, data_dir / name, items=items and data_dir / items)
    state, row = sqlite_store.read_row(known[0])
    assert (state.users, state.ratings, report.rejected) == (*counts, 0)
    ids = {item.index: item.item for item in sqlite_store.catalogue_since(0)}
    assert known[1:] in [(ids[index], value) for index, value in zip(row.items, row.values, strict=True)]
