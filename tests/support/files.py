"""Reading small files in tests."""

from lensq.events.fields import Fields
from lensq.events.times import format_time
from lensq.files import ReadOptions, read_batches


def write(folder, content, name="ratings.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, *, user=None, item=None, value=None, time=None, **options):
    """The file's (user, item, value, time) rows, and its report."""
    reports = []
    batches = read_batches(
        path, ReadOptions(Fields(user, item, value, time), **options), reported=reports.append
    )
    rows = [
        (batch.user_ids[row], batch.item_ids[column], number, format_time(micros))
        for batch in batches
        for row, column, number, micros in zip(
            batch.users, batch.items, batch.values, batch.times, strict=True
        )
    ]
    return rows, reports[0]


def triples(path, **options):
    return [row[:3] for row in read(path, **options)[0]]
