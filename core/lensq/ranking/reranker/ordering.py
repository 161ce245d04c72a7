"""Reorders many rows' candidates at once, for training and for judging."""

import numpy as np

from lensq.linalg.arrays import Floats, Floats32, Indices, Mask
from lensq.ranking.reranker import CANDIDATES
from lensq.ranking.reranker.inputs import Inputs
from lensq.ranking.reranker.network import Network
from lensq.ranking.rows import Rows
from lensq.ranking.score import Score
from lensq.ranking.top import NO_ITEM, top_unseen


def candidates_of(score: Score, rows: Rows, scores: Floats32) -> tuple[Indices, Floats]:
    """Each row's best items that compete and score above zero, filled up with NO_ITEM, and their scores."""
    items = top_unseen(scores, rows._replace(seen=rows.seen & (score.task != "repeat")), CANDIDATES)
    best = np.take_along_axis(scores, items, axis=1).astype(np.float64)
    return np.where(best > 0, items, NO_ITEM), best


def order_of(network: Network, inputs: Floats32, listed: Mask) -> Indices:
    """For each row, the places of its candidates from the best down."""
    order = np.tile(np.arange(listed.shape[1]), (len(listed), 1))
    for row, size in enumerate(listed.sum(axis=1).tolist()):
        order[row, :size] = network.order(inputs[row, :size])
    return order


def rerank(score: Score, rows: Rows, scores: Floats32) -> None:
    """Hand the candidates' `scores` out again in the order of the task's network, if there is one."""
    networks, _, traits = score.ranking.reranker
    if traits is not None and score.task in networks:
        items, best = candidates_of(score, rows, scores)
        inputs, listed = (
            Inputs(score, traits).of(score.profile(rows), rows.times, items, best),
            items != NO_ITEM,
        )
        reordered = np.take_along_axis(items, order_of(networks[score.task], inputs, listed), axis=1)
        scores[np.nonzero(listed)[0], reordered[listed]] = best[listed]
