"""Explanations: the largest shares of each score, by the user's item and the term that they come from."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from lensq.answers import Reason, ScoredItem
from lensq.engine.catalogue import Catalogue
from lensq.engine.reranking import RERANK
from lensq.linalg.arrays import Floats, Indices
from lensq.ranking.terms.own import Own
from lensq.ranking.weights import REPEAT_TERMS
from lensq.search.eligibility import Eligible
from lensq.search.kernels import smallest
from lensq.store import Row

_SHARES_AT_ONCE = 2**18


def explain(
    items: Sequence[ScoredItem],
    row: Row,
    contributions: Callable[[Indices], Mapping[str, Floats]],
    catalogue: Catalogue,
    eligible: Eligible,
    most: int,
) -> list[ScoredItem]:
    """`contributions` gives each term's shares of some targets: one for each rating, or one for all."""
    explained: list[ScoredItem] = []
    step = _SHARES_AT_ONCE // (len(row.items) + 1) + 1
    for start in range(0, len(items), step):
        part = items[start : start + step]
        targets = catalogue.indices(item.item for item in part)
        terms = dict(contributions(targets))
        for rule, gains in eligible.gains(targets).items():
            scores = sum(shares.reshape(len(targets), -1).sum(axis=1) for shares in terms.values())
            terms[rule] = np.maximum(scores, 0) * (gains - 1)
        for at, item in enumerate(part):
            found = _reasons({term: shares[at] for term, shares in terms.items()}, row, catalogue, most)
            reasons = _largest(found, most)
            remainder = item.score - sum(reason.contribution for reason in reasons)
            explained.append(replace(item, reasons=reasons, remainder=remainder))
    return explained


def _largest(found: Iterator[Reason], most: int) -> tuple[Reason, ...]:
    """The reranker's share tells a shopper nothing, so it never pushes the last of their items out."""
    ranked = sorted(found, key=lambda reason: -reason.contribution)
    if len(ranked) > most and not any(reason.item for reason in ranked[:most]):
        ranked = [reason for reason in ranked if reason.term != RERANK]
    return tuple(ranked[:most])


def _reasons(terms: Mapping[str, Floats], row: Row, catalogue: Catalogue, most: int) -> Iterator[Reason]:
    """Each of the user's items is one reason, named for the term that does most for it."""
    yield from (
        Reason("", float(share), "", term) for term, share in terms.items() if not share.ndim and share
    )
    own, names = row.items, [term for term, shares in terms.items() if shares.ndim]
    by_term = np.array([terms[term] for term in names]).reshape(len(names), len(own))
    totals = by_term.sum(axis=0)
    # A hidden item still counts towards a score, but is never named.
    named = np.flatnonzero((totals != 0) & ~catalogue.visible.blocked[own])
    for at in named[smallest(-totals[named], most)]:
        term = names[np.argmax(by_term[:, at] * np.sign(totals[at]))]
        # An item that was only looked at was not "bought before".
        term = Own.name if term in REPEAT_TERMS and not row.seen[at] else term
        yield Reason(catalogue.ids[own[at]], float(totals[at]), catalogue.titles[own[at]], term)
