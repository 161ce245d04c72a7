"""A description of the matrix, and how one becomes, or stops being, the one that answers."""

from dataclasses import dataclass, replace

import msgspec

from lensq.errors import NotReadyError, StoreError
from lensq.fitting.linear import LinearFactors
from lensq.fitting.settings import FitSettings
from lensq.ranking import RankingFactors
from lensq.ranking.score import Weights
from lensq.store import Store, descriptions

KEEP = 3


class RefusedError(NotReadyError):
    """The refitter's draft validates far worse than the active description."""


class Live(msgspec.Struct, frozen=True):
    """How a description guessed `ratings` likes that came after it, as NDCG@10. `time` is in µs."""

    ndcg: float
    trending_ndcg: float
    ratings: int
    description: int
    time: int


class Summary(msgspec.Struct, frozen=True, kw_only=True):
    """What can be said of a fit without its arrays. The shares are of the snapshot's ratings and items.

    A description from lensq 0.1 has none of the fields that have a default.

    Attributes:
        likes: What a value was taken to be.
        validated: How many events there were when a second fit last chose the weights.
        tagged: Whether any item had tags or a title.
        newest: The time of the newest rating that was read, in µs.
        erasures: How many users the store had erased.
        live: The last of `live_history`, which each refit adds to and hands on.
    """

    method: str
    settings: FitSettings
    rank: int
    linear_rank: int
    users: int
    ratings_share: float
    items_share: float
    frobenius_norm: float
    seconds: float
    likes: str | None = None
    weights: Weights | None = None
    validated: int = 0
    tagged: bool = False
    newest: int | None = None
    erasures: int | None = None
    live: Live | None = None
    live_history: list[Live] = []


@dataclass(frozen=True, eq=False)
class Description:
    """Immutable. `events` is how many the store had applied at the snapshot, and `created` is in µs."""

    version: int
    created: int
    events: int
    summary: Summary
    linear: LinearFactors
    ranking: RankingFactors
    # Of a draft: the store's era at the snapshot, and why it should not replace the active description.
    era: int | None = None
    objection: str | None = None

    @property
    def method(self) -> str:
        return self.summary.method

    @property
    def settings(self) -> FitSettings:
        return self.summary.settings

    @property
    def frobenius_norm(self) -> float:
        return self.summary.frobenius_norm


def publish(
    store: Store, draft: Description, *, keep: int = KEEP, yielding: bool = False
) -> Description | None:
    """Store the draft, make it the one that answers, and prune all but `keep`, in one transaction.

    If `yielding`, it gives way, and returns None, when a description is pinned or one as fresh is active.
    It then also refuses a draft that has an objection.
    """
    if yielding and draft.objection:
        raise RefusedError(draft.objection)
    arrays = {f"linear.{name}": array for name, array in draft.linear.to_arrays().items()}
    arrays |= {f"ranking.{name}": array for name, array in draft.ranking.to_arrays().items()}
    packed = descriptions.Packed(msgspec.to_builtins(draft.summary), arrays, draft.events)
    # After a failover, the draft's item indices may name other items.
    with store.write(era=draft.era) as transaction:
        session, state = transaction.session, transaction.state
        if yielding:
            active = [info for info in descriptions.infos(session, state.description) if info.active]
            if state.pinned or any(info.events >= draft.events for info in active):
                return None
        version = descriptions.write(session, packed, draft.created)
        descriptions.prune(session, keep)
        transaction.state = state._replace(description=version, pinned=False)
    return replace(draft, version=version)


def load_description(store: Store, version: int, era: int | None = None) -> Description:
    with store.snapshot(era=era) as snapshot:
        info, arrays = descriptions.read(snapshot.session, version, snapshot.state.description)
    linear, ranking = (
        {name.removeprefix(part): array for name, array in arrays.items() if name.startswith(part)}
        for part in ("linear.", "ranking.")
    )
    try:
        summary = msgspec.convert(info.summary, Summary)
    except msgspec.ValidationError as error:
        raise StoreError(f"description {version} is from a newer release of lensq: {error}") from None
    factors = RankingFactors.from_arrays(ranking, summary.settings.ranking, summary.weights)
    return Description(
        version, info.created, info.events, summary, LinearFactors.from_arrays(linear), factors
    )


def roll_back(store: Store, version: int) -> None:
    """Answer from an earlier description, and pin it so that the refitter does not replace it."""
    with store.write() as transaction:
        # Reading proves that it exists and is sound.
        descriptions.read(transaction.session, version, None)
        transaction.state = transaction.state._replace(description=version, pinned=True)


def resume(store: Store) -> None:
    """Let the refitter publish again after a rollback."""
    with store.write() as transaction:
        transaction.state = transaction.state._replace(pinned=False)
