"""What the catalogue says that items are about: their tags, titles and embeddings."""

from collections.abc import Iterable
from typing import NamedTuple

from lensq.linalg.arrays import Floats32, Indices
from lensq.ranking.content.tags import Described, TagLinks, TagTable
from lensq.ranking.content.vectors import VectorLinks, VectorTable


class Content(NamedTuple):
    """A live catalogue changes its tables in place where it can, and then gives a higher `revision`."""

    tags: TagTable = TagTable()
    vectors: VectorTable = VectorTable()
    revision: int = 0

    def updated(self, described: Described, vectors: Iterable[tuple[Indices, Floats32]] = ()) -> "Content":
        return Content(self.tags.updated(described), self.vectors.updated(vectors), self.revision + 1)


class ContentLinks(NamedTuple):
    """The ways from some items to others with like content."""

    tags: TagLinks | None = None
    vectors: VectorLinks | None = None

    def following(self, content: Content, popularity: Indices, projection: Floats32 | None) -> "ContentLinks":
        """Links for this content. Where it has the same tables as before, only their changes are read."""
        tags, vectors = self
        if tags and tags.table is content.tags:
            tags.catch_up()
        else:
            tags = TagLinks(content.tags, popularity) if content.tags else None
        if vectors and vectors.table is content.vectors:
            vectors.catch_up()
        else:
            vectors = VectorLinks(content.vectors, popularity, projection) if content.vectors else None
        return ContentLinks(tags, vectors)


NO_CONTENT, NO_LINKS = Content(), ContentLinks()
