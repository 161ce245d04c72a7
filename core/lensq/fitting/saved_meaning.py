"""The store's record of what its values mean, so that each refit does not guess again."""

from contextlib import suppress

import msgspec

from lensq.ranking.likes import Likes
from lensq.store import Snapshot
from lensq.store.transaction import SELECT_SETTING, Transaction

_KEY = "likes"
# A guess from fewer events is not saved.
FEWEST_EVENTS = 200


def saved_meaning(snapshot: Snapshot) -> Likes | None:
    for (text,) in snapshot.session.fetch(SELECT_SETTING, _KEY):
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(text, type=Likes)
    return None


def save_meaning(transaction: Transaction, likes: Likes) -> None:
    transaction.set_setting(_KEY, msgspec.json.encode(likes._replace(unrated=None)).decode())
