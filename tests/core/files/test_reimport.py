import pandas as pd
import pytest

from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from lensq.events.types import TypeMap
from lensq.files import ReadOptions, byte_stream, import_file, load
from tests.support.files import warnings, write
from tests.support.oracle import contents, values

LOG = "user,item,event,n,date\nann,a,view,2,01/02/2024\nann,a,buy,3,01/03/2024\nbob,a,view,5,01/04/2024\n"
WEIGHTS = TypeMap({"view": 1, "buy": 4})


def options(*, value=None, dates="day-first", **others):
    return ReadOptions(Fields(value=value), dates=dates, **others)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"types": WEIGHTS}),
        ({}, {"op": "add"}),
        ({}, {"dates": "month-first"}),
        ({}, {"transpose": True}),
        ({"op": "add"}, {"op": "add", "value": "n"}),
        ({"op": "add"}, {"types": WEIGHTS}),
        ({"types": WEIGHTS}, {"types": TypeMap({"view": 1, "buy": 9})}),
        ({"types": WEIGHTS}, {"types": TypeMap(WEIGHTS.weights, ["buy"])}),
        ({"types": WEIGHTS}, {"dates": "month-first"}),
    ],
)
def test_flags_that_would_mix_two_readings_are_refused(sqlite_store, tmp_path, first, second):
    import_file(sqlite_store, write(tmp_path, LOG), options(**first))
    before = contents(sqlite_store), sqlite_store.types()
    with pytest.raises(InvalidInputError, match=r"copy\.csv was imported before .* new database"):
        import_file(sqlite_store, write(tmp_path, LOG, "copy.csv"), options(**second))
    assert (contents(sqlite_store), sqlite_store.types()) == before


def test_other_values_replace_the_first_and_idle_flags_change_nothing(store, tmp_path, monkeypatch):
    path = write(tmp_path, LOG)
    import_file(store, path, options())
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 32)
    import_file(store, path, options(value="n", encoding="cp1252"))
    assert values(store) == {("ann", "a"): 3, ("bob", "a"): 5}
    with pytest.raises(InvalidInputError, match="imported before"):
        import_file(store, path, options(op="add"))


def test_a_folder_that_has_grown_is_read_under_a_map_saved_since(sqlite_store, tmp_path):
    folder = write(tmp_path / "log", "user,item,type\nann,a,buy\n", "1.csv").parent
    import_file(sqlite_store, folder, ReadOptions(types=WEIGHTS))
    sqlite_store.set_types({"buy": 9})
    write(folder, "user,item,type\nbob,a,buy\n", "2.csv")
    import_file(sqlite_store, folder)
    assert values(sqlite_store) == {("ann", "a"): 4, ("bob", "a"): 9}


def test_another_event_type_is_another_reading(sqlite_store, tmp_path):
    path = write(tmp_path, "user,item\nann,a\n")
    import_file(sqlite_store, path, ReadOptions(types=WEIGHTS, event_type="buy"))
    with pytest.raises(InvalidInputError, match="imported before"):
        import_file(sqlite_store, path, ReadOptions(event_type="view"))
    assert values(sqlite_store) == {("ann", "a"): 4}


def test_a_frame_is_known_under_other_keywords(sqlite_store):
    frame = pd.DataFrame({"user": ["ann"], "item": ["a"], "artist": ["b"]})
    load(sqlite_store, frame)
    with pytest.raises(InvalidInputError, match="imported before"):
        load(sqlite_store, frame.copy(), item_field="artist")


def test_an_import_by_an_earlier_release_is_known(sqlite_store, tmp_path):
    path = write(tmp_path, "user,item,when\nann,a,2024-01-31\n")
    with sqlite_store.write() as transaction:
        transaction.claim("import:0d3c4ebb52a9278bcec90e2af3d100d3f9b51d6d06677fab109b9ab3b8421ce2")
    with pytest.raises(InvalidInputError, match="imported before"):
        import_file(sqlite_store, path, ReadOptions(op="add"))


def test_rows_that_changed_nothing_are_reported(sqlite_store, tmp_path):
    import_file(sqlite_store, write(tmp_path, "user,item,value\nann,a,1\nann,b,1\n"))
    older = "user,item,value,date\nann,a,5,2020-01-01\nann,b,5,2020-01-01\nann,c,5,2020-01-01\n"
    report = import_file(sqlite_store, write(tmp_path, older))
    assert report.late == 2 and "2 rows changed nothing" in warnings(report.files[0])
    assert values(sqlite_store) == {("ann", "a"): 1, ("ann", "b"): 1, ("ann", "c"): 5}
