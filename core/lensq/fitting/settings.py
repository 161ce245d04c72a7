"""What a refit can be told, and what the store keeps for later refits: that, and what values mean."""

from contextlib import suppress
from typing import Literal, get_args

import msgspec

from lensq.errors import InvalidInputError, StoreError
from lensq.ranking import RankingSettings
from lensq.ranking.likes import Likes
from lensq.store import Snapshot, Store
from lensq.store.transaction import SELECT_SETTING, Transaction

Method = Literal["refined", "modfkv"]
_KEY, _MEANING_KEY = "fit", "likes"


class FitSettings(msgspec.Struct, frozen=True, kw_only=True):
    """Settings of a refit.

    Attributes:
        method: "refined", or "modfkv" for Tang's Algorithm 2, whose one set of factors also ranks.
        linear_rank: The most singular vectors of the raw ratings to keep. Regression can use no more.
        budget: The most users that a refined fit holds in memory. None fits to all, a range at a time.
        rows: How many rows ModFKV samples. None chooses by the rank.
        columns: How many columns ModFKV samples. None chooses by the rank.
        sigma: ModFKV keeps only the singular values above this.
        ranking: The settings of a refined fit's ranking factors.
    """

    method: Method = "refined"
    linear_rank: int = 32
    budget: int | None = 200_000
    rows: int | None = None
    columns: int | None = None
    sigma: float | None = None
    ranking: RankingSettings = msgspec.field(default_factory=RankingSettings)

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InvalidInputError(f"method must be refined or modfkv, not {self.method!r}")
        for name in ("linear_rank", "budget", "rows", "columns"):
            value = getattr(self, name)
            if (type(value) is not int or value < 1) and (value is not None or name == "linear_rank"):
                raise InvalidInputError(f"{name} must be a whole number of at least 1, not {value!r}")
        if self.method != "modfkv" and (self.rows, self.columns, self.sigma) != (None, None, None):
            raise InvalidInputError("rows, columns and sigma apply only to the method modfkv")


def saved_settings(store: Store) -> FitSettings:
    """What `tune` or `refit --save` last saved, or the defaults."""
    try:
        return msgspec.json.decode(store.setting(_KEY) or "{}", type=FitSettings)
    except msgspec.DecodeError as error:
        raise StoreError(
            f"the saved settings are unreadable ({error}): run `lensq refit --defaults --save`"
        ) from None


def save_settings(store: Store, settings: FitSettings) -> None:
    with store.write() as transaction:
        transaction.set_setting(_KEY, msgspec.json.encode(settings).decode())


def saved_meaning(snapshot: Snapshot) -> Likes | None:
    """What an earlier refit took the values to mean, so that each one does not guess again."""
    for (text,) in snapshot.session.fetch(SELECT_SETTING, _MEANING_KEY):
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(text, type=Likes)
    return None


def save_meaning(transaction: Transaction, likes: Likes) -> None:
    transaction.set_setting(_MEANING_KEY, msgspec.json.encode(likes._replace(unrated=None)).decode())
