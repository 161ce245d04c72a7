import math

import msgspec
import numpy as np
import pytest

from lensq.errors import InvalidInputError
from lensq.ranking import RankingSettings


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        (RankingSettings(likes="positive"), [0, 0, 1, 1, 1]),
        (RankingSettings(likes="threshold", threshold=4), [0, 0, 0, 1, 1]),
        (RankingSettings(likes="threshold", threshold=-5), [1, 0, 1, 1, 1]),
        (RankingSettings(likes="raw"), [-2, 0, 1, 4, 5]),
        (RankingSettings(likes="log"), [-math.log(3), 0, math.log(2), math.log(5), math.log(6)]),
    ],
)
def test_what_a_value_is_worth(settings, weights):
    np.testing.assert_allclose(settings.like(np.array([-2, 0, 1, 4, 5])), weights)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rank", 0),
        ("rank", 2.5),
        ("rank", True),
        ("rank", 10**6),
        ("alpha", -0.1),
        ("beta", math.nan),
        ("gamma", math.inf),
        ("taper", 2),
        ("threshold", "4"),
        ("likes", "stars"),
        ("neighbour_weight", -1),
        ("neighbours", 0),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InvalidInputError, match=f"^{name} must be"):
        RankingSettings(**{name: value})


def test_settings_survive_json_and_missing_fields_take_defaults():
    settings = RankingSettings(rank=7, likes="log")
    assert msgspec.json.decode(msgspec.json.encode(settings), type=RankingSettings) == settings
    assert msgspec.json.decode('{"rank": 7, "likes": "log"}', type=RankingSettings) == settings
