import gzip
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lensq.errors import InvalidInputError
from lensq.files import ReadOptions, import_file, read_labels
from tests.support.files import rated, read, triples, warnings, write
from tests.support.oracle import values


@pytest.fixture(params=["folder", "zip"])
def pack(request, tmp_path):
    def packed(files):
        if request.param == "folder":
            for name, content in files.items():
                write(tmp_path / "data", content, name)
        else:
            with zipfile.ZipFile(tmp_path / "data", "w", zipfile.ZIP_DEFLATED) as archive:
                for name, content in files.items():
                    archive.writestr(name, content)
        return tmp_path / "data"

    return packed


def parquet(**columns):
    pq.write_table(pa.table(columns), out := pa.BufferOutputStream())
    return out.getvalue().to_pybytes()


def titles(store):
    return {item.item: item.title for item in store.catalogue_since(0) if item.title}


def test_parts_load_in_order_without_the_markers_and_the_empty_ones(pack):
    path = pack(
        {
            "_SUCCESS": "",
            ".part-2.csv.crc": b"\0crc",
            "_temporary/0/part-3.csv": "user,item\nghost,a\n",
            "README.txt": "Read me",
            "part-10.csv.gz": gzip.compress(b"item,user\nb,bob\n,cy\n"),
            "part-2.csv": "user,item\nann,a\n",
            "part-3.csv": "",
            "part-4.csv": "user,item\n",
        }
    )
    rows, report = read(path)
    assert [row[:3] for row in rows] == rated("ann a; bob b")
    assert rows[0][3] == rows[1][3]
    assert report.problems == [(3, "item is empty, in data/part-10.csv.gz")]


def test_a_partition_is_a_column(pack):
    files = {
        f"rating={stars}/date=2024-01-0{stars}/0.parquet": parquet(user=["u"], item=[stars])
        for stars in (4, 5)
    }
    assert read(pack(files))[0] == [
        ("u", f"{stars}", stars, f"2024-01-0{stars}T00:00:00Z") for stars in (4, 5)
    ]


@pytest.mark.parametrize(
    "files",
    [
        {
            "ml/ratings.csv": "userId,movieId,rating,timestamp\n1,7,4.0,964982703\n",
            "ml/movies.csv": "movieId,title,genres\n7,Léon,Crime\n",
            "ml/tags.csv": "userId,movieId,tag,timestamp\n2,7,dark,964982703\n",
            "ml/links.csv": "movieId,imdbId\n7,01\n",
            "__MACOSX/ml/._ratings.csv": b"\0\5",
        },
        {
            "ml/ratings.dat": "1::7::4::964982703\n",
            "ml/movies.dat": "7::Léon::Crime\n".encode("latin-1"),
            "ml/users.dat": "1::F::1::10::48067\n",
        },
        {
            "ml/u.data": "1\t7\t4\t964982703\n",
            "ml/u1.base": "2\t7\t1\t964982703\n",
            "ml/u.item": ("7|Léon|01-Jan-1995||url" + "|0" * 19).encode("latin-1"),
        },
    ],
    ids=["latest", "1M", "100K"],
)
def test_movielens_loads_as_it_is_downloaded(sqlite_store, pack, files):
    report = import_file(sqlite_store, pack(files))
    assert (values(sqlite_store), titles(sqlite_store)) == ({("1", "7"): 4}, {"7": "Léon"})
    assert "left out" in report.files[0].notes[-1]


def test_an_unreadable_catalogue_beside_the_ratings_is_left_out(pack):
    rows, report = read(pack({"ratings.csv": "user,item\nu,a\n", "items.csv": "x,y\n1,2\n"}))
    assert len(rows) == 1 and "left out the catalogue: data/items.csv" in warnings(report)


def test_files_of_different_kinds_are_refused_until_one_is_picked(pack):
    path = pack({"plays.csv": "user,song,plays\nu,a,3\n", "tagged.csv": "user,song,tag\nu,b,x\n"})
    with pytest.raises(InvalidInputError, match=r"data/tagged\.csv: .*not those of data/plays\.csv.*--sheet"):
        read(path)
    assert triples(path, sheet="plays.csv") == rated("u a 3")
    with pytest.raises(InvalidInputError, match=r"'play' is not one of its files .*'tagged\.csv'"):
        read(path, sheet="play")


def test_baskets_of_two_files_are_not_one_user(pack):
    found = triples(pack({"a.txt": "x,y\n", "b.txt": "x,z\n"}), layout="baskets")
    assert {row[0] for row in found} == {"data/a.txt:1", "data/b.txt:1"}


def test_labels_in_parts(pack):
    assert read_labels(pack({"0.csv": "user,y\nu,1\n", "1.csv": "user,y\nv,2\n"})) == {"u": 1, "v": 2}


def test_several_files_are_one_transaction_and_each_adds_once(store, tmp_path):
    first, second = (write(tmp_path, f"user,item,plays\nu,a,{plays}\n", f"{plays}.csv") for plays in (1, 2))
    adding = ReadOptions(op="add")
    with pytest.raises(InvalidInputError, match=r"bad\.csv"):
        import_file(store, [first, write(tmp_path, "", "bad.csv")], adding)
    assert values(store) == {}
    import_file(store, first, adding)
    report = import_file(store, [first, second], adding)
    assert (values(store), report.repeated) == ({("u", "a"): 3}, False)
    assert "1.csv, were imported before" in report.files[-1].notes[-1]
    assert import_file(store, [second, first], adding).repeated


def test_a_table_with_a_log_of_its_live_parts_is_refused(tmp_path):
    write(tmp_path, "{}", "_delta_log/0.json")
    write(tmp_path, parquet(user=["u"], item=["a"]), "part-0.parquet")
    with pytest.raises(InvalidInputError, match="Delta"):
        read(tmp_path)
