"""What a term of the score is, and what it is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lensq.linalg.arrays import Floats
from lensq.ranking.content import ContentLinks
from lensq.ranking.decomposition import Decomposition
from lensq.ranking.links import Feed, Links, Step
from lensq.ranking.profile import Profile
from lensq.ranking.rows import Rows
from lensq.ranking.settings import RankingSettings
from lensq.ranking.tasks import Task


class Evidence(NamedTuple):
    """What the terms are fitted to.

    Attributes:
        recent: Each item's likes, the newest as 1 and the older as less.
        unit: What a typical item scores for itself in the factors.
        events: The sample's liked events, in order of time. A row names an item once for each of them.
        links: Those of the terms that have been fitted already, by name.
    """

    settings: RankingSettings
    decomposition: Decomposition
    recent: Floats
    unit: float
    events: Rows
    links: Mapping[str, Links]

    def rising(self, prior: float) -> Floats:
        """Each item's recent likes over what its popularity predicts. `prior` likes are added to both."""
        popularity = self.decomposition.popularity
        expected = popularity * (self.recent.sum() / popularity.sum())
        return np.asarray((self.recent + prior) / (expected + prior))


@dataclass(frozen=True, eq=False)
class Term:
    """One part of an item's score. It weights the user's ratings, and maps them to items through the factors
    or through a sparse item-item matrix, its links.

    Links are scaled so that a typical item's strongest is 1. So a weight means the same from one refit to the
    next, and much the same on any data.

    Attributes:
        name: In weights and explanations.
        start: The weight for each task before any validation. The term has no part in another task, except
            that "repeat" has all the terms of "next".
        reads: The part of the `Profile` that feeds it. A term that leaves this empty has its own `amounts`.
        least: Validation does not take the weight below this. None if it cannot judge the term at all.
        factored: The feed goes through the factors.
        personal: The sources are the row's items, so each rating has a share. Otherwise there is one source.
        own: It raises only the row's own items.
        derived: It is fitted after the others, to their links.
        prefix: Of the arrays that hold its links, if it stores any.
        needs_links: It is left out of a description that holds no links for it.
    """

    name: ClassVar[str]
    start: ClassVar[dict[Task, float]]
    reads: ClassVar[str] = ""
    least: ClassVar[float | None] = 0.0
    factored: ClassVar[bool] = False
    personal: ClassVar[bool] = True
    own: ClassVar[bool] = False
    derived: ClassVar[bool] = False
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
        amounts: Floats = getattr(profile, self.reads)
        return amounts

    def path(self, content: ContentLinks) -> tuple[Step, ...] | None:
        """The links from sources to items, step by step. None if it has no way there, or is factored."""
        return None if self.links is None else (self.links,)

    def feed(self, profile: Profile) -> Feed:
        return Feed(profile.starts, profile.items, self.amounts(profile))


class OwnTerm(Term):
    """Raises the row's own items. Its links are a diagonal of rates, and an item with none has the rate 1."""

    own, needs_links = True, False

    @classmethod
    def with_rates(cls, rates: Floats) -> Self:
        items = np.arange(len(rates) + 1)
        return cls(Links(items, items[:-1].astype(np.int32), rates.astype(np.float32), len(rates)))

    def unrated(self, profile: Profile) -> Floats:
        """A new array of each rating's amount at the rate 1."""
        raise NotImplementedError

    def amounts(self, profile: Profile) -> Floats:
        amounts = self.unrated(profile)
        if self.links is not None:
            known = profile.items < self.links.width
            amounts[known] *= self.links.values[profile.items[known]]
        return amounts

    def path(self, content: ContentLinks) -> tuple[Step, ...]:
        # A path of no steps leaves the feed on the row's own items, even those newer than the description.
        return ()
