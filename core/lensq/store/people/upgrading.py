"""Works out the periods, ends and links of a database from before version 4, from its merges and erasures."""

from lensq.events.times import now_micros
from lensq.sql.session import ROWS_AT_ONCE, Session
from lensq.store import event_log, schema
from lensq.store.people import personal, tables
from lensq.store.people.amending import Amendment
from lensq.store.people.lives import ERASED, NEVER, UserChange, row_of, stand_in_name

# Version 3 marked a purged erasure with this member, and numbered its stand-ins below it.
_PURGED = -2


def rebuild(session: Session) -> None:
    stored = session.fetch(f"SELECT time, sequence, slot, member FROM {schema.user_changes.name}")
    waiting = [slot for (slot,) in session.fetch(f"SELECT slot FROM {schema.deleted_users.name}")]
    for table in (schema.user_changes, schema.owners, schema.links, schema.deleted_users):
        session.run(f"DELETE FROM {table.name}")
    rows = _number(session, {user for change in stored for user in change[2:] if user < _PURGED})
    rows[_PURGED] = ERASED
    changes = {
        UserChange(time, sequence, rows.get(user, user), rows.get(into, into))
        for time, sequence, user, into in stored
    }
    ordered = sorted(change for change in changes if change.user != change.member)
    for start in range(0, len(ordered), ROWS_AT_ONCE):
        Amendment(session, ordered[start : start + ROWS_AT_ONCE]).write()

    unpurged = {(time, sequence) for time, sequence, _, member in stored if member == ERASED}
    erased = session.fetch_by(schema.ends, "life, time, sequence", "next", [ERASED])
    lives = {life for life, time, sequence in erased if (time, sequence) in unpurged}
    # A purge removes all that is erased for good, so a life that hides nothing is enough to bring one about.
    lives |= set(waiting) - set(map(row_of, lives))
    tables.insert_rows(
        session, schema.purges, "life, time, since", [(life, now_micros(), NEVER) for life in lives]
    )
    # A login after an erasure can hide a guest's earlier events too, under a life that no erasure ends.
    tables.await_purge(session, event_log.hidden_owners(session), now_micros())
    users = list({user for change in ordered for user in change[2:]} - {ERASED})
    for start in range(0, len(users), ROWS_AT_ONCE):
        personal.follow(session, dict.fromkeys(users[start : start + ROWS_AT_ONCE], NEVER))


def _number(session: Session, stand_ins: set[int]) -> dict[int, int]:
    ((first,),) = session.fetch(f"SELECT user_slots FROM {schema.state.name}")
    rows = {user: row for row, user in enumerate(stand_ins, first)}
    session.insert(schema.users, slot=list(rows.values()), id=[stand_in_name() for _ in rows])
    session.run(f"UPDATE {schema.state.name} SET user_slots = ?", first + len(rows))
    return rows
