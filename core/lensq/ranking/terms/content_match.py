"""The terms that match tags and embeddings. They read the live catalogue, so a change counts at once."""

import numpy as np

from lensq.linalg.arrays import Floats
from lensq.ranking.content import ContentLinks
from lensq.ranking.links import Step
from lensq.ranking.profile import Profile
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


class Vector(Term):
    """The cosine of an item's embedding with that of each rating, for items that had likes at the refit."""

    name, needs_links = "vector", False
    start = {"next": 0.2, "taste": 0.1}  # noqa: RUF012

    def amounts(self, profile: Profile) -> Floats:
        # The root lets old ratings fade more slowly than they do in the other terms.
        return np.copysign(np.sqrt(profile.likes * profile.recent), profile.likes)

    def path(self, content: ContentLinks) -> tuple[Step, ...] | None:
        return (content.vectors.liked,) if content.vectors and content.vectors.liked.entries else None


class NewVector(Vector):
    """The same for the other items. Only their content can raise them, so it has a weight of its own."""

    name = "new_vector"
    start = {"next": 1.0, "taste": 1.0}  # noqa: RUF012
    least = 0.1

    def path(self, content: ContentLinks) -> tuple[Step, ...] | None:
        return (content.vectors.new,) if content.vectors and content.vectors.new.entries else None
