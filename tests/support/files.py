"""Reading small files in tests."""

from lensq.events.fields import Fields
from lensq.events.times import format_time
from lensq.files import ReadOptions, read_batches


def write(folder, content, name="ratings.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, *, user=None, item=None, value=None, time=None, type=None, **options):
    """The file's (user, item, value, time) rows, and its report."""
    reports = []
    batches = read_batches(
        path, ReadOptions(Fields(user, item, value, time, type), **options), reported=reports.append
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


def rated(text):
    """`ann a 4; bob b` as triples. A value that is left out is 1, and an underscore is a space."""
    rows = [[cell.replace("_", " ") for cell in row.split()] for row in text.split(";")]
    return [(user, item, float(value[0]) if value else 1.0) for user, item, *value in rows]


def warnings(report):
    return "\n".join(note for note in report.notes if note.startswith("warning: "))


def catalogue(source, fields=None, **options):
    """The events of a catalogue by their items, and its report."""
    reports = []
    batches = read_batches(
        None, ReadOptions(fields or Fields(), **options), items=source, reported=reports.append
    )
    return {event.item: event for batch in batches for event in batch.catalogue}, reports[0]
