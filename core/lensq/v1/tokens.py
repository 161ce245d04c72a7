"""Users' tokens: a shop's server signs one, and a web page sends it to the sampler's public port."""

import base64
import hmac
import json
import time

from lensq.errors import InvalidInputError
from lensq.events.rules import check_id, check_person

AUDIENCE, ALGORITHM = "lensq", "HS256"
LONGEST_SECONDS = 86_400
# RFC 7518 wants a key of at least the hash's size. Anyone who holds a token can guess at the key offline.
_KEY_BYTES = 32


def user_token(key: str, user: str, *, guest: bool = False, seconds: float = 3600) -> str:
    """A token with which a web page may act for `user`, and for nobody else.

    Args:
        key: The sampler's LENSQ_SIGNING_KEY. It must never reach a page.
        user: The id that the shop's events give this person.
        guest: The id is a cookie's or a device's, and may later be merged into a member.
        seconds: How long the token lasts, at most a day.
    """
    if not 0 < seconds <= LONGEST_SECONDS:
        raise InvalidInputError(f"seconds must be above 0 and at most {LONGEST_SECONDS}")
    claims = {"sub": check_subject("user", user), "aud": AUDIENCE, "exp": int(time.time() + seconds)}
    # The sampler reads tokens with PyJWT. Writing one is too little to add that to lensq-client.
    parts = {"alg": ALGORITHM, "typ": "JWT"}, claims | ({"guest": True} if guest else {})
    signed = b".".join(_base64(json.dumps(part, separators=(",", ":")).encode()) for part in parts)
    return (signed + b"." + _base64(hmac.digest(check_key("key", key).encode(), signed, "sha256"))).decode()


def _base64(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def check_key(name: str, key: str) -> str:
    if not (isinstance(key, str) and len(key) >= _KEY_BYTES and key.isprintable()):
        raise InvalidInputError(
            f"{name} must have at least {_KEY_BYTES} printable characters: try openssl rand -hex 32"
        )
    return key


def check_subject(name: str, user: object) -> str:
    checked = check_id(name, user)
    try:
        return check_person(name, checked)
    except InvalidInputError:
        # Everyone whose id was missing would share this token's user, and see each other's purchases.
        raise InvalidInputError(f"{name} is {checked!r}, which stands for a missing id") from None
