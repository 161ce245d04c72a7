import math

import numpy as np
import pytest

from lensq import limits
from lensq.engine import Sampler
from lensq.errors import InvalidInputError, LimitError
from lensq.store import Store
from tests.support.answering import fit, open_shop

SOUND = {
    "recommend": {"user": "u0"},
    "recommend_many": {"users": ["u0"]},
    "similar": {"item": "i0"},
    "solve": {"labels": {"u0": 1}},
    "component": {"index": 0},
    "approximate": {"user": "u0", "items": ["i0"]},
    "ratings": {"user": "u0"},
}
TOO_MANY = ["i0"] * (limits.LIST_LENGTH + 1)


@pytest.fixture(scope="module")
def sampler(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("shop") / "lensq.db") as store:
        open_shop(store)
        fit(store)
        yield Sampler(store)


@pytest.mark.parametrize(
    ("method", "arguments", "start"),
    [
        ("recommend", {"user": None}, "user or history"),
        ("recommend", {"history": {}}, "user or history"),
        ("recommend", {"user": ""}, "user is empty"),
        ("recommend", {"user": "a\0"}, "user contains a NUL"),
        ("recommend", {"user": None, "history": "i0"}, "history must map"),
        ("recommend", {"user": None, "history": {"i0": math.nan}}, "history['i0']: value"),
        ("recommend", {"user": None, "history": {"": 1}}, "history['']: id is empty"),
        ("recommend", {"user": None, "history": ["i0", None]}, "history[1].item is missing"),
        ("recommend", {"user": None, "history": [{"item": "i0", "when": 1}]}, "history[0].when is not one"),
        ("recommend", {"user": None, "history": ["i0", {"item": "i1", "timestamp": 1}]}, "history[1]: give"),
        ("recommend", {"goal": "past"}, "goal must be one of next, taste"),
        ("recommend", {"new_share": 0.1}, "new_share is a share of the draws"),
        ("recommend", {"new_share": 1.5, "draws": 1}, "new_share must be a number from 0 to 1"),
        ("recommend", {"boost": ["a"]}, "boost must map"),
        ("recommend", {"boost": {"a": -1}}, "boost['a']: value must be a number from 0"),
        ("recommend", {"boost": {"a": math.nan}}, "boost['a']: value must be a number from 0"),
        ("recommend", {"boost": {"a": 2}, "mode": "algorithm3"}, "boost needs"),
        ("similar", {"max_per_tag": {"brand:": 0}}, "max_per_tag['brand:']: value must be at least 1"),
        ("recommend", {"count": 0}, "count must be at least 1"),
        ("recommend", {"count": 2.5}, "count must be a whole number"),
        ("recommend", {"count": True}, "count must be a whole number"),
        ("recommend", {"mode": "best"}, "mode must be one of top, draw, algorithm3"),
        ("recommend", {"draws": 11}, "draws must be at most count"),
        ("recommend", {"draws": 1, "mode": "draw"}, "draws goes with"),
        ("recommend", {"mode": "algorithm3", "probabilities": True}, "probabilities needs"),
        ("recommend", {"mode": "algorithm3", "explain": 1}, "explain needs"),
        ("recommend", {"seed": -1}, "seed must be at least 0"),
        ("recommend", {"explain": -1}, "explain must be at least 0"),
        ("recommend", {"include_seen": "no"}, "include_seen must be true or false"),
        ("recommend", {"exclude": "i1"}, "exclude must be a list"),
        ("recommend", {"allow": ["i1", None]}, "allow[1] is missing"),
        ("recommend", {"tags": [""]}, "tags[0] is empty"),
        ("recommend", {"exlude": ["i1"]}, "exlude is not an option"),
        ("recommend_many", {"users": "u0"}, "users must be a list"),
        ("similar", {"item": 1.5}, "item must be a string"),
        ("similar", {"mode": "draw"}, "mode is not an option"),
        ("solve", {"labels": {}}, "labels names no user"),
        ("solve", {"labels": {"u0": "high"}}, "labels['u0']: value must be a number"),
        ("solve", {"rank": 0}, "rank must be at least 1"),
        ("solve", {"missing": "mean"}, "missing must be one of ignore, zero"),
        ("solve", {"ridge": -1}, "ridge must be"),
        ("solve", {"ridge": math.nan}, "ridge must be"),
        ("solve", {"ridge": math.inf}, "ridge must be"),
        ("solve", {"top": -1}, "top must be at least 0"),
        ("solve", {"predict": "u0"}, "predict must be a list"),
        ("component", {"index": -1}, "index must be at least 0"),
        ("approximate", {"items": None}, "items must be a list"),
        ("ratings", {"count": -1}, "count must be at least 1"),
    ],
)
def test_a_bad_argument_is_named(sampler, method, arguments, start):
    with pytest.raises(InvalidInputError) as raised:
        getattr(sampler, method)(**SOUND[method] | arguments)
    assert str(raised.value).startswith(start)


@pytest.mark.parametrize(
    ("method", "arguments", "field"),
    [
        ("recommend", {"user": "é" * limits.ID_BYTES}, "user"),
        ("recommend", {"count": limits.COUNT + 1}, "count"),
        ("recommend", {"count": limits.COUNT, "explain": 100}, "count"),
        ("recommend", {"seed": 2**64}, "seed"),
        ("recommend", {"exclude": TOO_MANY}, "exclude"),
        ("recommend", {"user": None, "history": dict.fromkeys(range(limits.LIST_LENGTH + 1), 1)}, "history"),
        ("recommend_many", {"users": ["u0"] * (limits.USERS_PER_CALL + 1)}, "users"),
        ("recommend_many", {"users": ["u0"] * limits.USERS_PER_CALL, "count": 101}, "count × users"),
        ("similar", {"allow": TOO_MANY}, "allow"),
        ("solve", {"labels": {"u0": math.inf}}, "labels"),
        ("solve", {"draws": limits.COUNT + 1}, "draws"),
        ("approximate", {"items": TOO_MANY}, "items"),
    ],
)
def test_a_limit_is_named(sampler, method, arguments, field):
    with pytest.raises(LimitError, match=f"^{field}.* limit of"):
        getattr(sampler, method)(**SOUND[method] | arguments)


def test_sets_arrays_and_whole_number_ids_are_taken_as_they_come(sampler):
    expected = sampler.recommend("u0", 3, allow=["i1", "i2", "i3", "i4"], exclude=["i2"])
    assert (
        sampler.recommend("u0", np.int64(3), allow={"i1", "i2", "i3", "i4"}, exclude=np.array(["i2"]))
        == expected
    )
    assert sampler.recommend(7).user == "7"
