import time

import jwt
import pytest

from lensq import user_token
from lensq.errors import InvalidInputError, WrongTokenError
from lensq_services.access import Access, Caller, Grant

KEY, OLD_KEY = "k" * 64, "o" * 32
ACCESS = Access(write_token="w", signing_key=KEY, previous_signing_key=OLD_KEY)


def signed(key=KEY, algorithm="HS256", seconds=60, **changes):
    claims = {"sub": "ada", "aud": "lensq", "exp": time.time() + seconds} | changes
    return jwt.encode({name: each for name, each in claims.items() if each is not None}, key, algorithm)


def test_a_token_names_its_user_under_either_key_and_from_any_library():
    for token in (
        user_token(KEY, "ada"),
        user_token(OLD_KEY, "ada", seconds=86_400),
        signed(iat=time.time() + 5),
    ):
        assert ACCESS.public_caller(f"Bearer {token}") == Caller(Grant.USER, "ada")
    assert ACCESS.public_caller(f"Bearer {user_token(KEY, 'é', guest=True)}") == Caller(Grant.USER, "é", True)
    assert ACCESS.public_caller("") == Caller(Grant.VISITOR)


@pytest.mark.parametrize(
    ("token", "cause"),
    [
        (lambda: signed("x" * 32), "no signing key"),
        (lambda: signed(None, "none"), "alg"),
        (lambda: signed(algorithm="HS512"), "alg"),
        (lambda: signed(seconds=-1), "expired"),
        (lambda: signed(seconds=90_000), "more than a day"),
        (lambda: signed(exp=10**400), "too large"),
        (lambda: signed(exp=float("nan")), "exp"),
        (lambda: signed(exp=None), '"exp"'),
        (lambda: signed(aud=None), '"aud"'),
        (lambda: signed(aud="shop"), "Audience"),
        (lambda: signed(sub=None), '"sub"'),
        (lambda: signed(sub=""), "sub is empty"),
        (lambda: signed(sub="undefined"), "missing id"),
        (lambda: "w", "segments"),
        (lambda: "é\udcff", "refused"),
    ],
)
def test_a_bad_token_is_refused_with_its_cause(token, cause):
    with pytest.raises(WrongTokenError, match=cause):
        ACCESS.public_caller(f"Bearer {token()}")


def test_a_key_closes_the_other_ports_and_a_users_token_does_not_open_them():
    for token in ("", KEY, user_token(KEY, "ada")):
        assert Access(signing_key=KEY, insecure=True).grant(token) is Grant.NOTHING
    with pytest.raises(WrongTokenError):
        Access().public_caller(f"Bearer {user_token(KEY, 'ada')}")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Access(signing_key="secret" * 5), "at least 32"),
        (lambda: Access(signing_key=KEY, previous_signing_key="secret"), "--previous-signing-key must have"),
        (lambda: Access(previous_signing_key=KEY), "needs --signing-key"),
        (lambda: Access(KEY, signing_key=KEY), "must differ"),
        (lambda: user_token("secret", "ada"), "at least 32"),
        (lambda: user_token(KEY, "null"), "missing id"),
        (lambda: user_token(KEY, "ada", seconds=86_401), "at most 86400"),
    ],
)
def test_what_would_be_unsafe_is_refused_without_showing_the_key(make, cause):
    with pytest.raises(InvalidInputError, match=cause) as raised:
        make()
    assert "secret" not in str(raised.value)
    assert KEY not in str(raised.value) + repr(ACCESS)
