"""A reason in the words that the command line and the console show."""

from lensq.answers import Reason

_WORDS = {
    "recency": "just had {}",
    "next": "follows {}",
    "last": "follows {}",
    "two_steps": "follows {}",
    "together": "often bought with {}",
    "together_lately": "often bought with {}",
    "neighbours": "goes with {}",
    "tags": "described like {}",
    "new": "new, and described like {}",
    "vector": "similar to {}",
    "new_vector": "new, and similar to {}",
    "own": "looked at before",
    "again": "bought before",
    "habit": "bought before",
    "same": "bought before",
    "trend": "trending",
    "boost": "boosted",
}


def in_words(reason: Reason) -> str:
    return _WORDS.get(reason.term, "{}").format(reason.title or reason.item or reason.term)
