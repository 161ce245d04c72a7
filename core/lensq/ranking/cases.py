"""The cases on which every fit is judged. A case is a row as it was before some events, and those events.

Cases come as a `Split` with one row for each. The functions that choose events return entries of a timeline,
which the caller must keep out of any fit that it judges on them.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Indices, Mask, Sparse
from lensq.ranking.likes import Likes
from lensq.ranking.rows import Rows, basket_numbers
from lensq.ranking.splits import Split, random_entries
from lensq.ranking.tasks import Task
from lensq.ranking.timeline import NOT_LOGGED, Timeline, last_of_each_item

Cases: TypeAlias = dict[Task, Split]

# One busy user, or a bot, should neither speak for everyone nor fill the memory.
_CASES_OF_A_USER, _ENTRIES_IN_CASES = 300, 4_000_000
# These few show how far to lower seen items, in a log where nobody comes back to one.
_CASES_WITHOUT_REPEATS = 300
# The most items of a basket that a case gives.
_GIVEN = 5


def newest_events(
    timeline: Timeline, among: Indices, events: int, moments: int, rng: np.random.Generator
) -> Indices:
    """The newest of some entries: at most about so many events, in so many moments of one user each."""
    states = timeline.states
    if len(among) > events:
        among = among[states.times[among] >= np.partition(states.times[among], -events)[-events]]
    users, times = _users_of(states, among), states.times[among]
    order = np.lexsort((rng.permutation(states.shape[0])[users], times))[::-1]
    numbers = _moment_numbers(users[order], times[order])
    return np.sort(among[order[numbers < min(moments, numbers[:events].max(initial=0) + 1)]])


def random_events(timeline: Timeline, share: float, users: int, rng: np.random.Generator) -> Indices:
    """The last event of a share of the ratings of at most so many users. Each user keeps a rating."""
    states = timeline.states
    chosen = np.sort(rng.permutation(np.flatnonzero(states.lengths > 1))[:users])
    some, entries = states.take(chosen), states.entries_of(chosen)[1]
    last = last_of_each_item(some)
    return np.asarray(entries[last][random_entries(some.select(last), share, rng)])


def cases_without(timeline: Timeline, held: Indices, likes: Likes, only_seen: bool = False) -> Split:
    """For the goal "taste": each user's row without the held events, and those of them that are likes.

    With `only_seen`, a like must also be of a seen type, such as a purchase.
    """
    states = timeline.states
    users, cases = np.unique(_users_of(states, held), return_inverse=True)
    rows = states.take(users).select(~np.isin(states.entries_of(users)[1], held))
    liked = (timeline.liked(likes) & (timeline.seen | (not only_seen)))[held]
    return _split(timeline, rows, held[liked], cases[liked]).unseen().answerable()


def cases_before(
    timeline: Timeline,
    held: Indices,
    likes: Likes,
    most: int,
    rng: np.random.Generator,
    room: int = _ENTRIES_IN_CASES,
) -> Cases:
    """For "next" and "repeat": what a user liked at one moment of the held events, and the row before it.

    There are at most `most` cases, in a random order, and their rows hold at most `room` entries in all.
    """
    states, room = timeline.states, min(room, _ENTRIES_IN_CASES)
    held = held[timeline.liked(likes)[held]]
    users, times = _users_of(states, held), states.times[held]
    order = np.lexsort((times, users))
    held, numbers = held[order], _moment_numbers(users[order], times[order])
    firsts = order[np.diff(numbers, prepend=-1) > 0]
    chosen = rng.permutation(len(firsts))[: 4 * most]
    chosen = chosen[_within_room(users[firsts[chosen]], states, room)][:most]
    users, times = users[firsts[chosen]], times[firsts[chosen]]
    rows = states.take(users)
    cases = np.full(len(firsts), -1)
    cases[chosen] = np.arange(len(chosen))
    asked = cases[numbers] >= 0
    split = _split(timeline, rows.select(rows.times < times[rows.users]), held[asked], cases[numbers][asked])
    split = Split(split.rows, split.test, users)
    unseen = split.unseen()
    if not _is_logged(timeline, held):
        return {"next": unseen.answerable()}
    if unseen.test.nnz == split.test.nnz:
        split = split.take(np.arange(min(len(chosen), _CASES_WITHOUT_REPEATS)))
    return {"next": unseen.answerable(), "repeat": split}


def basket_cases(
    timeline: Timeline, held: Indices, likes: Likes, most: int, rng: np.random.Generator
) -> Split:
    """For "together": a few random items of each basket among the held events, and the rest of it."""
    states = timeline.states
    held = held[(timeline.liked(likes) & timeline.seen)[held]]
    held = held[np.lexsort((states.times[held], _users_of(states, held)))]
    baskets = basket_numbers(_users_of(states, held), states.times[held])
    rows = Rows.of(_marks(baskets, states.items[held], (baskets.max(initial=-1) + 1, states.width)))
    rows = rows.take(rng.permutation(np.flatnonzero(rows.lengths > 1))[:most])
    given = rng.integers(1, np.minimum(rows.lengths, _GIVEN + 1))
    places = np.empty(len(rows.items), np.int64)
    places[np.argsort(rows.users + 0.5 * rng.random(len(places)))] = np.arange(len(places))
    rest = places - rows.starts[rows.users] >= given[rows.users]
    # As in a history that names only items, each is a plain like.
    plain = rows._replace(values=np.full(len(places), np.nan))
    return Split(plain.select(~rest), rows.select(rest).matrix)


def _split(timeline: Timeline, states: Rows, events: Indices, cases: Indices) -> Split:
    rows = states.select(last_of_each_item(states))
    test = _marks(cases, timeline.states.items[events], rows.shape)
    return Split(rows if _is_logged(timeline, events) else rows.all_seen(), test)


def _is_logged(timeline: Timeline, events: Indices) -> bool:
    """A rating that stands for its events hides any return to its item, so the row's items cannot compete."""
    return 2 * int(np.count_nonzero(timeline.sequence[events] != NOT_LOGGED)) > len(events)


def _marks(rows: Indices, items: Indices, shape: tuple[int, int]) -> Sparse:
    return sparse.csr_array((np.ones(len(rows)), (rows, items)), shape)


def _users_of(states: Rows, entries: Indices) -> Indices:
    return np.asarray(states.starts.searchsorted(entries, "right") - 1)


def _moment_numbers(users: Indices, times: Indices) -> Indices:
    begins = (np.diff(users, prepend=users[:1]) != 0) | (np.diff(times, prepend=times[:1]) != 0)
    return np.asarray(begins.cumsum())


def _within_room(users: Indices, states: Rows, room: int) -> Mask:
    """Which cases of these users to keep. No user gets more than a tenth of the room."""
    order = np.argsort(users, kind="stable")
    turns = np.empty(len(users), np.int64)
    turns[order] = np.arange(len(users)) - np.searchsorted(users[order], users[order])
    sizes = states.starts[users + 1] - states.starts[users]
    kept = turns < np.minimum(_CASES_OF_A_USER, room // 10 // sizes)
    return np.asarray(kept & ((sizes * kept).cumsum() <= room))
