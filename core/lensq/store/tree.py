"""Applies events to the whole tree: rows first, then the norms and counts that follow from them."""

import numpy as np

from lensq.arrays import Indices, Mask
from lensq.events.batch import Op
from lensq.store import counts, norms, schema
from lensq.store.database import Session
from lensq.store.layout import ROW_SHIFT, runs
from lensq.store.rows import Change, Events, apply_events, erase_row
from lensq.store.state import State


def apply(session: Session, state: State, events: Events) -> tuple[State, Mask]:
    """Returns the new counters, and which events were refused. It is as if each were applied in turn."""
    refused = np.zeros(len(events.ops), np.bool_)
    for step in _steps(events):
        if events.ops[step[0]] == Op.DELETE_USER:
            for row, time in zip(events.rows[step].tolist(), events.times[step].tolist(), strict=True):
                _remember_deletion(session, row, time)
                state = _propagate(session, state, erase_row(session, row, time))
        elif len(step := _drop_deleted(session, events, step)):
            change, refused[step] = apply_events(session, Events._make(column[step] for column in events))
            state = _propagate(session, state, change)
    return state.plus(events=np.count_nonzero(~refused)), refused


def _steps(events: Events) -> list[Indices]:
    """Groups of events to apply in turn, so that a user's events stay on their side of a delete_user."""
    erases = events.ops == Op.DELETE_USER
    if not erases.any():
        return [np.arange(len(erases))] if len(erases) else []
    by_user = np.argsort(events.rows, kind="stable")
    _, bounds = runs(events.rows[by_user])
    earlier = np.cumsum(erases[by_user]) - erases[by_user]
    earlier -= np.repeat(earlier[bounds[:-1]], np.diff(bounds))
    turn = 2 * earlier + erases[by_user]
    by_turn = np.argsort(turn, kind="stable")
    return np.split(by_user[by_turn], runs(turn[by_turn])[1][1:-1])


def _remember_deletion(session: Session, row: int, time: int) -> None:
    earlier = session.fetch_by(schema.deleted_users, "time", "slot", [row])
    if not earlier or earlier[0][0] < time:
        session.upsert(schema.deleted_users, slot=[row], time=[time])


def _drop_deleted(session: Session, events: Events, step: Indices) -> Indices:
    """Leave out the events that are older than their user's deletion."""
    if session.fetch(f"SELECT max(slot) FROM {schema.deleted_users.name}")[0][0] is None:
        return step
    rows, which = np.unique(events.rows[step], return_inverse=True)
    floors = np.full(len(rows), np.iinfo(np.int64).min)
    found = session.fetch_by(schema.deleted_users, "slot, time", "slot", rows.tolist())
    deleted, times = np.array(found, np.int64).reshape(-1, 2).T
    floors[rows.searchsorted(deleted)] = times
    return step[events.times[step] >= floors[which]]


def _propagate(session: Session, state: State, change: Change) -> State:
    order = np.argsort(change.roots.keys)
    rows = change.roots.keys[order] >> ROW_SHIFT
    norms.write(session, rows, change.roots.weights[order])
    after = change.roots.counts[order]
    before = after - np.bincount(rows.searchsorted(change.rows), change.ratings, len(rows))
    return state.plus(
        users=np.count_nonzero(after) - np.count_nonzero(before),
        items=counts.change(session, change.items, change.ratings, change.positive),
        ratings=change.ratings.sum(dtype=np.int64),
    )
