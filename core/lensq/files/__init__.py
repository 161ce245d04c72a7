"""Files as people have them: one reader for ratings, labels and catalogues, and the export."""

from lensq.files.export import export_ratings
from lensq.files.importing import import_file, read_batches
from lensq.files.labels import read_labels
from lensq.files.options import ReadOptions
from lensq.files.report import FileReport, ImportReport

__all__ = [
    "FileReport",
    "ImportReport",
    "ReadOptions",
    "export_ratings",
    "import_file",
    "read_batches",
    "read_labels",
]
