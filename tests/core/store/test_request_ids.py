from lensq import limits
from lensq.store.transaction import user_request_id

EVENT = [{"op": "add", "user": "ada", "item": "tent"}]


def test_users_and_servers_each_keep_their_own_newest_request_ids(store, monkeypatch):
    monkeypatch.setattr(limits, "REQUEST_IDS", 2)

    def repeats(*names):
        return [store.record(EVENT, name).duplicate for name in names]

    users = [user_request_id(user, "order-1") for user in ("ada", "bob", "cy", "di")]
    assert repeats(users[0], "order-1", *users[1:], "order-2") == [False] * 6
    assert repeats("order-1", "order-2", users[2], users[3], users[1]) == [True, True, True, True, False]
    assert repeats("order-3", "order-4", users[3], users[1], "order-2") == [False, False, True, True, False]
