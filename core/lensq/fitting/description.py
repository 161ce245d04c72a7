"""A description, which is the fitted model, and how one is published, loaded and rolled back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from lensq.errors import NotReadyError, StoreError
from lensq.events.times import format_time, now_micros
from lensq.fitting.linear import LinearFactors
from lensq.fitting.settings import FitSettings, save_meaning
from lensq.linalg.arrays import Array, Indices
from lensq.ranking import RankingFactors
from lensq.ranking.likes import Likes
from lensq.ranking.reranker import Reranker, Verdict
from lensq.ranking.tasks import TASKS, Task, Weights
from lensq.ranking.terms import TERMS
from lensq.settings import KEEP, MAX_DELAY
from lensq.store import Store, descriptions
from lensq.store.transaction import Transaction

# The store's settings that hold the reason, which `status` shows, and the time of the first refusal.
_REFUSAL, _REFUSED_SINCE = "refusal", "refused_since"
_COLUMNS = "columns"


class HeldBackError(NotReadyError):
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
        logged: The number that the next event in the log was to get.
        catalogue: The revision of the catalogue that was read.
        live: The last of `live_history`, which each refit adds to and hands on.
        pending: The cases since then, which are still too few for a figure.
        warnings: About what the values mean.
        verdicts: How each task's network did when it was trained. `reranker` says the same in words.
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
    logged: int = 0
    catalogue: int = 0
    pending: Live | None = None
    warnings: list[str] = []
    verdicts: dict[Task, Verdict] = {}
    reranker: str | None = None


@dataclass(frozen=True, eq=False)
class Description:
    """Immutable. `events` is how many the store had applied at the snapshot, and `created` is in µs.

    `columns` has the store's slot of each item in the arrays, in order. It is None if no item was left out.
    """

    version: int
    created: int
    events: int
    summary: Summary
    linear: LinearFactors
    ranking: RankingFactors
    columns: Indices | None = None
    # Of a draft: the store's era at the snapshot, why it should not replace the active description, and what
    # the store should remember that its values mean.
    era: int | None = None
    objection: str | None = None
    meaning: Likes | None = None

    @property
    def slots(self) -> Indices:
        return np.arange(len(self.ranking.factors)) if self.columns is None else self.columns

    def is_numbered_as(self, slots: Indices) -> bool:
        """Whether its items have the same columns among these."""
        return np.array_equal(self.slots, slots[: len(self.slots)])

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
    store: Store,
    draft: Description,
    *,
    keep: int = KEEP,
    yielding: bool = False,
    max_delay: float = MAX_DELAY,
) -> Description | None:
    """Store the draft, make it the one that answers, and prune all but `keep`, in one transaction.

    If `yielding`, it gives way, and returns None, when a description is pinned or one as fresh is active.
    It then also refuses a draft that has an objection, for `max_delay` seconds from the first such refusal.
    """
    arrays = {f"linear.{name}": array for name, array in draft.linear.to_arrays().items()}
    arrays |= {f"ranking.{name}": array for name, array in draft.ranking.to_arrays().items()}
    summary = msgspec.to_builtins(draft.summary)
    if draft.columns is not None:
        arrays[_COLUMNS] = draft.columns
        # An earlier release would take columns for slots. It refuses a description with an unknown setting.
        summary["settings"]["ranking"][_COLUMNS] = len(draft.columns)
    packed = descriptions.Packed(summary, arrays, draft.events)
    # After a failover, the draft's item indices may name other items.
    with store.write(era=draft.era) as transaction:
        session, state = transaction.session, transaction.state
        if yielding:
            active = [info for info in descriptions.infos(session, state.description) if info.active]
            if state.pinned or any(info.events >= draft.events for info in active):
                return None
        refusal = _refuse(transaction, draft.objection if yielding else None, max_delay)
        if refusal is None:
            version = descriptions.write(session, packed, draft.created)
            descriptions.prune(session, keep)
            if draft.meaning is not None:
                save_meaning(transaction, draft.meaning)
            transaction.state = state._replace(description=version, pinned=False)
    if refusal is not None:
        raise HeldBackError(refusal)
    return replace(draft, version=version)


def _refuse(transaction: Transaction, objection: str | None, max_delay: float) -> str | None:
    """Record and return the refusal, or clear the record if there is no objection or its time is up."""
    recorded, now = transaction.setting(_REFUSED_SINCE), now_micros()
    since = min(int(recorded or now), now)
    if objection is None or now >= (until := since + int(max_delay * 10**6)):
        for key in (_REFUSAL, _REFUSED_SINCE) if recorded else ():
            transaction.set_setting(key, "")
        return None
    refusal = (
        f"{objection} The refitter will publish regardless from {format_time(until // 10**6 * 10**6)}, and "
        "`lensq refit` does so at once. To keep the active description, pin it with a rollback."
    )
    transaction.set_setting(_REFUSAL, refusal)
    transaction.set_setting(_REFUSED_SINCE, str(since))
    return refusal


def load_description(store: Store, version: int, era: int | None = None) -> Description:
    with store.snapshot(era=era) as snapshot:
        info, arrays = descriptions.read(snapshot.session, version, snapshot.state.description)
    linear, ranking = (
        {name.removeprefix(part): array for name, array in arrays.items() if name.startswith(part)}
        for part in ("linear.", "ranking.")
    )
    if (columns := arrays.get(_COLUMNS)) is not None:
        del info.summary["settings"]["ranking"][_COLUMNS]
    try:
        summary = msgspec.convert(info.summary, Summary)
    except msgspec.ValidationError as error:
        raise StoreError(f"description {version} is from a newer release of lensq: {error}") from None
    summary, factors = _upgraded(summary, ranking)
    return Description(
        version, info.created, info.events, summary, LinearFactors.from_arrays(linear), factors, columns
    )


def _upgraded(summary: Summary, arrays: Mapping[str, Array]) -> tuple[Summary, RankingFactors]:
    """A description of an earlier release in today's form, with the same answers. Nothing else knows of them.

    A task that it lacks gets the weights of "next", and a term that it lacks weighs nothing. Its weights
    count as never validated, so the next refit chooses new ones and trains a reranker.
    """
    stored = summary.weights or {}
    weights: Weights = {
        task: {term.name: 0.0 for term in TERMS if task in term.start} | stored.get(task, stored["next"])
        for task in (TASKS if stored else ())
    }
    if weights != stored or summary.reranker is None:
        summary = msgspec.structs.replace(summary, weights=weights or None, validated=0)
    ranking = RankingFactors.from_arrays(arrays, summary.settings.ranking, summary.weights)
    reranker = Reranker.from_arrays(arrays, summary.verdicts)
    return summary, replace(ranking, counts_repeats="repeat" in stored, reranker=reranker)


def roll_back(store: Store, version: int) -> None:
    """Answer from an earlier description, and pin it so that the refitter does not replace it."""
    with store.write() as transaction:
        # Reading proves that it exists and is sound.
        descriptions.read(transaction.session, version, None)
        _refuse(transaction, None, 0)
        transaction.state = transaction.state._replace(description=version, pinned=True)


def resume(store: Store) -> None:
    """Let the refitter publish again after a rollback."""
    with store.write() as transaction:
        transaction.state = transaction.state._replace(pinned=False)
