"""What a term of the score is, and what it is fitted to."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from lensq.linalg.arrays import Floats
from lensq.options import Goal
from lensq.ranking.decomposition import Decomposition
from lensq.ranking.links import Feed, Links
from lensq.ranking.profile import Profile
from lensq.ranking.settings import RankingSettings
from lensq.ranking.tags import TagLinks


class Evidence(NamedTuple):
    """`recent` counts each item's likes, the newest as 1 and the older as less.

    `unit` is what a typical item scores for itself in the factors.
    """

    settings: RankingSettings
    decomposition: Decomposition
    recent: Floats
    unit: float


@dataclass(frozen=True, eq=False)
class Term:
    """A row feeds a term, and the feed goes through the factors, or along links, to the items that it raises.

    Links are scaled so that a typical item's strongest is 1. So a weight means the same from one refit to the
    next, and much the same on any data.

    Attributes:
        name: In weights and explanations.
        start: The weight for each goal before any validation. The term has no part in another goal.
        least: Validation does not take the weight below this. None if it cannot judge the term at all.
        factored: The feed goes through the factors.
        personal: The sources are the row's items, so each rating has a share. Otherwise there is one source.
        prefix: Of the arrays that hold its links, if it stores any.
        needs_links: It is left out of a description that holds no links for it.
    """

    name: ClassVar[str]
    start: ClassVar[dict[Goal, float]]
    least: ClassVar[float | None] = 0.0
    factored: ClassVar[bool] = False
    personal: ClassVar[bool] = True
    prefix: ClassVar[str | None] = None
    needs_links: ClassVar[bool] = True

    links: Links | None = None

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        """None if the data gives it nothing to say."""
        return cls()

    def applies(self, profile: Profile) -> bool:
        """False if it is quick to see that it adds nothing to these rows."""
        return True

    def amounts(self, profile: Profile) -> Floats:
        """How much each rating feeds it, or each row if it is not personal."""
        raise NotImplementedError

    def path(self, tags: TagLinks | None) -> tuple[Links, ...] | None:
        """The links from sources to items, step by step. None if it has no way there, or is factored."""
        return None if self.links is None else (self.links,)

    def feed(self, profile: Profile) -> Feed:
        return Feed(profile.starts, profile.items, self.amounts(profile))
