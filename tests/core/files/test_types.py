import json

import pytest

from lensq.errors import InvalidInputError
from lensq.events.encode import encode_events
from lensq.events.fields import Fields
from lensq.events.types import TypeMap
from lensq.files import ReadOptions, import_file, read_batches
from tests.support.files import write
from tests.support.oracle import values

LOG = "user,item,event,quantity\nann,a,view,9\nann,a,buy,2\nann,b,view,9\nann,c,share,9\nann,,page,\n"
TYPED = ReadOptions(types=TypeMap({"view": 1, "buy": 4}, ["buy"]))


def test_types_are_weighed_once_and_the_map_is_saved(store, tmp_path):
    report = import_file(store, write(tmp_path, LOG), TYPED)
    assert (report.stored, report.skipped, report.rejected, report.replaced) == (2, 2, 0, 0)
    assert "'share' (1), 'page' (1)" in report.files[0].notes[-1]
    assert store.read_row("ann")[1].seen.tolist() == [True, False]
    assert import_file(store, write(tmp_path, LOG)).repeated
    import_file(store, write(tmp_path, "user,item,type,value\nann,b,buy,2\nann,b,view,\n"))
    assert (values(store), store.types()) == ({("ann", "a"): 5, ("ann", "b"): 10}, TYPED.types)


def test_a_saved_map_leaves_a_plain_file_alone_and_refuses_foreign_types(sqlite_store, tmp_path):
    sqlite_store.set_types({"buy": 4})
    import_file(sqlite_store, write(tmp_path, "user,item,rating\nann,a,3\n"))
    films = write(tmp_path, "user,item,rating,type\nann,b,2,film\n")
    with pytest.raises(InvalidInputError, match=r"none of its types .*'film' \(1\).*--type-field none"):
        import_file(sqlite_store, films)
    import_file(sqlite_store, films, ReadOptions(Fields(type="none")))
    assert values(sqlite_store) == {("ann", "a"): 3, ("ann", "b"): 2}


def test_a_map_with_no_type_column_is_doubted(tmp_path):
    report = import_file(None, write(tmp_path, "user,item,kind\nann,a,buy\n"), TYPED, dry_run=True)
    assert "--type-field" in report.files[0].notes[-1]


def test_a_merge_keeps_its_place_among_the_events(sqlite_store, tmp_path):
    log = (
        "user,item,op,into\nguest,a,add,\nada,a,add,\nguest,,merge_user,ada\nguest,a,add,\nbob,,merge_user,\n"
    )
    report = import_file(sqlite_store, write(tmp_path, log))
    assert (values(sqlite_store), report.files[0].problems) == ({("ada", "a"): 3}, [(6, "into is empty")])


@pytest.mark.parametrize("weighed", [False, True])
def test_published_events_give_what_an_import_gives(sqlite_store, tmp_path, weighed):
    sqlite_store.set_types({} if weighed else {"view": 1, "buy": 4}, seen=[] if weighed else ["buy"])
    batches = read_batches(write(tmp_path, LOG), TYPED if weighed else ReadOptions(Fields(type="event")))
    sqlite_store.record(json.loads(value) for batch in batches for _, value in encode_events(batch))
    assert values(sqlite_store) == {("ann", "a"): 5, ("ann", "b"): 1}
    assert sqlite_store.read_row("ann")[1].seen.tolist() == [True, False]
