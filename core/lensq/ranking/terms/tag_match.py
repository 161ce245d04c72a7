"""The terms that match tags. They store nothing and read the live catalogue, so a tag counts at once."""

from lensq.ranking.content import ContentLinks
from lensq.ranking.links import Step
from lensq.ranking.terms.term import Term


class Tags(Term):
    """The cosine of an item's tags with those of each rating, for items that had likes at the refit."""

    name, needs_links = "tags", False
    reads = "latest"
    start = {"next": 0.35, "taste": 0.1, "together": 0.02}  # noqa: RUF012

    def path(self, content: ContentLinks) -> tuple[Step, ...] | None:
        tags = content.tags
        return (tags.tags, tags.liked) if tags and tags.liked.entries else None


class New(Tags):
    """The same for the other items. Only their content can raise them, so it has a weight of its own."""

    name = "new"
    start = {"next": 0.7, "taste": 0.7, "together": 0.1}  # noqa: RUF012
    least = 0.1

    def path(self, content: ContentLinks) -> tuple[Step, ...] | None:
        tags = content.tags
        return (tags.tags, tags.new) if tags and tags.new.entries else None
