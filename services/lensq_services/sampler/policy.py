"""What each method states about itself: who may call it, and which calls it waits among."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from lensq_services.access import Grant

Method = TypeVar("Method", bound=Callable[..., Any])


class Policy(NamedTuple):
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
