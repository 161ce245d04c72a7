import json

import pytest

from lensq.engine import Sampler
from lensq.events.times import now_micros
from lensq.fitting import refit
from lensq.store import Store
from tests.support.serving import ITEMS, USERS, make_shop


@pytest.fixture(scope="session")
def lived_in(tmp_path_factory):
    """The shop after three more refits, with one late event, two skipped ones and an agent's report."""
    db = make_shop(tmp_path_factory.mktemp("lived-in") / "shop.db")
    with Store(db) as store:
        for wave in range(3):
            # A figure needs 30 likes of items that their users have not rated before.
            for at, user in enumerate(USERS):
                rated = {rating.item for rating in Sampler(store).ratings(user)}
                unrated = [item for item in ITEMS if item not in rated]
                store.record([{"user": user, "item": unrated[(at + wave) % 5], "value": 5}])
            refit(store)
        store.set_types({"buy": 1})
        late = {"user": USERS[0], "item": ITEMS[0], "value": 2, "timestamp": 1}
        store.record([late, *[{"user": "a", "item": "b", "type": "hover"}] * 2])
        with store.write() as transaction:
            transaction.set_setting("lag", json.dumps({"ratings": {"0": [0, now_micros()]}}))
    return db
