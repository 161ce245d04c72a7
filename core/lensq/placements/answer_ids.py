"""Makes the ids by which `shown` events name answers."""

import hashlib
import os

from msgspec.structs import replace

from lensq.answers import Recommendation
from lensq.store import State


def new_id() -> str:
    return os.urandom(12).hex()


def with_id(answer: Recommendation, state: State) -> Recommendation:
    """For an answer with no placement, where the same request on the same data gives the same bytes.

    Once a showing has been counted the data is no longer the same, so the same list gets a new id.
    """
    content = f"{state.showings} {answer.user} " + "\0".join([each.item for each in answer.items])
    return replace(answer, id=hashlib.blake2b(content.encode(), digest_size=12).hexdigest())
