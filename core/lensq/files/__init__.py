"""Files as people have them: one reader for ratings, labels and catalogues, and the writers."""

from lensq.files.export import export_ratings
from lensq.files.importing import import_file, read_batches
from lensq.files.labels import read_labels
from lensq.files.loading import load
from lensq.files.options import ReadOptions
from lensq.files.report import FileReport, ImportReport
from lensq.files.results import answers_for, as_tables, recommend_all, write_table

__all__ = [
    "FileReport",
    "ImportReport",
    "ReadOptions",
    "answers_for",
    "as_tables",
    "export_ratings",
    "import_file",
    "load",
    "read_batches",
    "read_labels",
    "recommend_all",
    "write_table",
]
