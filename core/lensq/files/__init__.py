"""Reads ratings, labels and catalogues from files, and writes ratings and results to them."""

from lensq.files.export import export_ratings
from lensq.files.importing import import_file, read_batches
from lensq.files.labels import read_labels
from lensq.files.loading import load
from lensq.files.options import ReadOptions
from lensq.files.report import FileReport, ImportReport
from lensq.files.results import write_table

__all__ = [
    "FileReport",
    "ImportReport",
    "ReadOptions",
    "export_ratings",
    "import_file",
    "load",
    "read_batches",
    "read_labels",
    "write_table",
]
