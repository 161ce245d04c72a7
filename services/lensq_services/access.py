"""Decides on which addresses a service may listen, who a caller is, and who may call a method."""

import hashlib
import hmac
import ipaddress
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from lensq.errors import AccessError, InvalidInputError, WrongTokenError
from lensq.settings import setting
from lensq.v1.credentials import check_token
from lensq.v1.tokens import ALGORITHM, AUDIENCE, LONGEST_SECONDS, check_key, check_subject
from lensq_services.net.port import Address

# The clock of a token's signer may be ahead of ours.
_SKEW_SECONDS = 60

Method = TypeVar("Method", bound=Callable[..., Any])


class Grant(Flag):
    """The kinds of callers. A caller is of one kind, and a method is open to any number of them."""

    NOTHING = 0
    # These two come through the public port: one with no token, and one with a user's token.
    VISITOR = auto()
    USER = auto()
    READ = auto()
    WRITE = auto()
    ADMIN = auto()


WRITERS = Grant.WRITE | Grant.ADMIN
READERS = Grant.READ | WRITERS
PUBLIC = Grant.VISITOR | Grant.USER


class Caller(NamedTuple):
    """Who called a method. Only a user's token has a `user`."""

    grant: Grant
    user: str | None = None
    guest: bool = False


class Policy(NamedTuple):
    """What a method states about itself."""

    callers: Grant = Grant.NOTHING
    bulk: bool = False


def open_to(callers: Grant, *, bulk: bool = False) -> Callable[[Method], Method]:
    """State who may call a method. Mark it `bulk` if it reads for longer than a page can wait."""

    def state(method: Method) -> Method:
        method.policy = Policy(callers, bulk)  # type: ignore[attr-defined]
        return method

    return state


def policy_of(method: object) -> Policy:
    """A method that states nothing is open to nobody."""
    return getattr(method, "policy", Policy())


@dataclass(frozen=True)
class Access:
    """With any token or key set, callers need a token. The write token also reads, and the admin one writes.

    With none, a service listens only on loopback, and every caller is an admin. `insecure` lets it listen
    anywhere, and then every caller is a writer.
    """

    read_token: str | None = setting(
        "--read-token",
        None,
        "Let callers with this token read. It is safer to set LENSQ_READ_TOKEN.",
        secret=True,
    )
    write_token: str | None = setting(
        "--write-token",
        None,
        "Let callers with this token read and write. It is safer to set LENSQ_WRITE_TOKEN.",
        secret=True,
    )
    admin_token: str | None = setting(
        "--admin-token",
        None,
        "Let callers with this token also change placements and rules. It is safer to set LENSQ_ADMIN_TOKEN.",
        secret=True,
    )
    signing_key: str | None = setting(
        "--signing-key",
        None,
        "Accept users' tokens that this key signed. It is safer to set LENSQ_SIGNING_KEY.",
        secret=True,
    )
    previous_signing_key: str | None = setting(
        "--previous-signing-key",
        None,
        "Accept this key too, while you change keys. It is safer to set LENSQ_PREVIOUS_SIGNING_KEY.",
        secret=True,
    )
    insecure: bool = setting(
        "--insecure", False, "Let other machines read and write although no token is set."
    )

    def __post_init__(self) -> None:
        for grant, token in self._tokens.items():
            check_token(f"--{grant.name}-token".lower(), token)
        if len(set(self._tokens.values())) < len(self._tokens):
            raise InvalidInputError(
                "the read, write and admin tokens must differ; each also does what the one before it does"
            )
        if self.previous_signing_key is not None and self.signing_key is None:
            raise InvalidInputError("--previous-signing-key needs --signing-key")
        for flag, key in zip(("--signing-key", "--previous-signing-key"), self.signing_keys, strict=False):
            if check_key(flag, key) in self._tokens.values():
                raise InvalidInputError(
                    f"{flag} must differ from the tokens, whose holders could act as anyone"
                )

    @property
    def signing_keys(self) -> list[str]:
        """The first is the one that signs."""
        return [key for key in (self.signing_key, self.previous_signing_key) if key is not None]

    @cached_property
    def _tokens(self) -> dict[Grant, str]:
        tokens = {Grant.READ: self.read_token, Grant.WRITE: self.write_token, Grant.ADMIN: self.admin_token}
        return {grant: token for grant, token in tokens.items() if token is not None}

    @property
    def has_token(self) -> bool:
        return bool(self._tokens) or self.signing_key is not None

    def permit(self, listen: str) -> Address:
        """The address to bind for HOST:PORT, unless that would open the service to strangers unasked."""
        address = Address.parse(listen)
        if not (self.has_token or self.insecure or ipaddress.ip_address(address.host).is_loopback):
            raise AccessError(
                f"other machines can reach {listen}: give --read-token or --write-token, "
                "or --insecure to let anyone in"
            )
        return address

    def grant(self, token: str) -> Grant:
        """The kind of caller that offers `token` on any port but the public one. NOTHING if it is wrong."""
        if not self.has_token:
            return Grant.WRITE if self.insecure else Grant.ADMIN
        # Digests have one length, so the time taken reveals neither a token's characters nor its length.
        offered = _digest(token)
        fits = [
            grant for grant, known in self._tokens.items() if hmac.compare_digest(offered, _digest(known))
        ]
        return fits[0] if fits else Grant.NOTHING

    def public_caller(self, authorization: str) -> Caller:
        """Who calls the public port with this header. Raises WrongTokenError if its token is not valid."""
        import jwt

        if not authorization:
            return Caller(Grant.VISITOR)
        for key in self.signing_keys:
            try:
                claims = jwt.decode(
                    bearer_token(authorization),
                    key,
                    [ALGORITHM],
                    {"require": ["sub", "aud", "exp"], "verify_iat": False},
                    audience=AUDIENCE,
                )
                if float(claims["exp"]) > time.time() + LONGEST_SECONDS + _SKEW_SECONDS:
                    raise InvalidInputError("exp is more than a day ahead")
                return Caller(Grant.USER, check_subject("sub", claims["sub"]), bool(claims.get("guest")))
            except jwt.InvalidSignatureError:
                continue
            except (jwt.PyJWTError, ValueError, TypeError, OverflowError) as error:
                raise WrongTokenError(f"the user's token is refused: {error}") from None
        raise WrongTokenError("the user's token is refused: no signing key of this sampler signed it")


def bearer_token(authorization: str) -> str:
    """The token in an authorization header, or "" if the header is of another kind."""
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="surrogatepass")).digest()
