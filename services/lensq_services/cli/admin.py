"""Commands that look after a store."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import click

from lensq import limits
from lensq.errors import InvalidInputError
from lensq_services.cli import backend, flags, output
from lensq_services.cli.flags import CommandGroup, command, flag
from lensq_services.cli.topic_flags import decoders

if TYPE_CHECKING:
    from lensq.client import Client
    from lensq.decoding.decoder import Decoder
    from lensq.events.types import TypeMap
    from lensq.store import Store

_PAYLOAD_SHOWN = 80


@command("status", "lensq status", "lensq status --server 127.0.0.1:50051 --json")
@backend.target
@flags.as_json
def status(db: str, remote: "Client | None", as_json: bool) -> None:
    """Show how much is stored, and which description (model) is active."""
    from msgspec.structs import asdict

    from lensq.events.doubts import Doubts

    found = backend.keeper(db, remote).status()
    if as_json:
        output.print_json(asdict(found))
        return
    listed = {
        key: ", ".join(f"{name}: {count:,}" for name, count in sorted(counts.items()))
        for key, counts in (("placeholders", found.placeholders), ("ignored", found.ignored))
    }
    output.print_pairs(asdict(found) | listed)
    for warning in Doubts(found.untyped, found.placeholders, found.ignored).warnings():
        output.note(f"warning: {warning}")


@command(
    "record",
    """lensq record '{"user": "42", "item": "260", "value": 5}'""",
    """lensq record '{"op": "item", "item": "260", "hidden": true}' --server 127.0.0.1:50051""",
)
@click.argument("events", nargs=-1, required=True, metavar="EVENT...")
@flag("--request-id", help="Name this call, so that repeating it with the same id changes nothing.")
@backend.target
@flags.as_json
def record(
    events: Sequence[str], request_id: str | None, db: str, remote: "Client | None", as_json: bool
) -> None:
    """Apply events written as JSON. If one is bad, none is applied."""
    from lensq.decoding.json_text import parse_json

    parsed = [parse_json(event.encode(errors="surrogateescape")) for event in events]
    flat = [event for each in parsed for event in (each if isinstance(each, list) else [each])]
    recorded = backend.keeper(db, remote, create=True).record(flat, request_id=request_id)
    if as_json:
        output.print_json(recorded)
    elif recorded.duplicate:
        output.say("Already recorded under this id.")
    else:
        skipped = f", of which skipped for their type: {recorded.skipped}" if recorded.skipped else ""
        output.say(f"Events recorded: {recorded.events}{skipped}")


@command("types", "lensq types", "lensq types --types view=1,cart=2,buy=4 --seen-types buy")
@flags.db
@flags.types
@flags.as_json
def event_types(db: str, types: "TypeMap | None", as_json: bool) -> None:
    """Show or save the weight of each type of event.

    New weights count for events from now on. Stored ratings stay as they are, and so does the choice of
    seen types, unless you give --seen-types.
    """
    store = backend.open_store(db, create=types is not None)
    if types is not None:
        store.set_types(types.weights, types.chosen)
    saved = store.types()
    if as_json:
        output.print_json({"weights": dict(saved.weights), "seen": sorted(saved.seen)})
    elif saved:
        rows = ({"type": name, "weight": w, "seen": name in saved.seen} for name, w in saved.weights.items())
        output.print_table("", rows)
    else:
        output.say("There is no map, so an event's type is ignored.")


@command("erase", "lensq erase 42", "lensq erase ada bob --json")
@click.argument("users", nargs=-1, required=True, metavar="USER...")
@backend.stored
@flag(
    "--no-vacuum", is_flag=True, help="Skip the rewriting of a SQLite file, during which writers would wait."
)
@flags.as_json
def erase(users: Sequence[str], store: "Store", no_vacuum: bool, as_json: bool) -> None:
    """Erase all that is stored about some users.

    It removes their ratings, merges, logged events, showings and dead letters, and replaces every description
    (the fitted model) with a new one. It then lists what is left elsewhere, and until when.
    """
    from lensq.engine.erasing import erase_users

    erased = erase_users(store, users, vacuum=not no_vacuum)
    if as_json:
        output.print_json(erased)
        return
    for user in erased.unknown:
        output.say(f"The store has never had a user {user!r}. Check the id, and the database.")
    output.say(
        f"Erased {erased.ratings:,} ratings, {erased.events:,} logged events and {erased.dead_letters:,} "
        f"dead letters, and removed {erased.descriptions:,} descriptions."
    )
    output.say("What is left:")
    for line in erased.left:
        output.say(f"- {line}")


@command("forget", "lensq forget --idle-days 730 --dry-run", "lensq forget --idle-days 730")
@backend.stored
@flag("--idle-days", type=int, required=True, metavar="DAYS", help="How long a user must have been idle.")
@flag("--dry-run", is_flag=True, help="Only count the users.")
@flags.as_json
def forget(store: "Store", idle_days: int, dry_run: bool, as_json: bool) -> None:
    """Erase every user who has been idle for some days.

    A user is idle if neither they nor their guests have an event, a login or a showing from that time. The
    descriptions (the fitted models) are left for the next refits to replace.
    """
    from lensq.engine.erasing import forget_idle_users

    forgotten = forget_idle_users(store, idle_days, dry_run=dry_run)
    if as_json:
        output.print_json(forgotten)
        return
    verb = "Would forget" if dry_run else "Forgot"
    output.say(f"{verb} {forgotten.users:,} users with {forgotten.ratings:,} ratings.")


@command("event-log", "lensq event-log", "lensq event-log --size 5000000")
@flags.db
@flag("--size", type=int, metavar="EVENTS", help="Keep this many of the newest events. 0 turns the log off.")
@flag(
    "--revenue-days",
    type=int,
    metavar="DAYS",
    help="Keep the revenue lines of this many days, up to the newest one. 0 keeps none.",
)
@flags.as_json
def log_of_events(db: str, size: int | None, revenue_days: int | None, as_json: bool) -> None:
    """Show or set the size of the log of recent events, and how long revenue lines are kept."""
    from lensq.store import event_log, revenue

    store = backend.open_store(db, create=(size, revenue_days) != (None, None))
    if size is not None:
        store.set_log_size(size)
    if revenue_days is not None:
        store.set_revenue_days(revenue_days)
    with store.snapshot() as snapshot:
        events = 0 if snapshot.state.outdated else event_log.length(snapshot.session)
        shown = {"events": events, "size": snapshot.state.log_size}
        if snapshot.state.version >= 4 and (
            (lines := revenue.length(snapshot.session)) or revenue_days is not None
        ):
            shown |= {"revenue_lines": lines, "revenue_days": revenue.days(snapshot.session)}
    (output.print_json if as_json else output.print_pairs)(shown)


@command("verify", "lensq verify --db postgresql://lensq@127.0.0.1/lensq")
@backend.stored
@flags.as_json
def verify(store: "Store", as_json: bool) -> None:
    """Check that the stored data is consistent.

    It recomputes every sum from the ratings, checks the counters, the event log and the descriptions, and
    exits with 1 on a mismatch.
    """
    from lensq.store.verify import verify as find_problems

    problems = find_problems(store)
    if as_json:
        output.print_json({"ok": not problems, "problems": problems})
    else:
        for line in problems or ["The tree, the counters and the descriptions are sound."]:
            output.say(line)
    if problems:
        raise click.exceptions.Exit(1)


@click.group(cls=CommandGroup, epilog="lensq descriptions list\nlensq descriptions rollback 7")
def descriptions() -> None:
    """List the descriptions (fitted models), or roll back to one."""


@descriptions.command("list", epilog="lensq descriptions list")
@backend.stored
@flags.as_json
def list_descriptions(store: "Store", as_json: bool) -> None:
    """List the stored descriptions, newest first."""
    from lensq.events.times import format_time

    infos = store.descriptions()
    rows = [
        {
            "description": info.version,
            "active": info.active,
            "created": format_time(info.created // 10**6 * 10**6),
        }
        | {"events": info.events, "bytes": info.size, **info.summary}
        for info in infos
    ]
    if as_json:
        output.print_json({"descriptions": rows})
    else:
        shown = ("description", "active", "created", "method", "rank", "users", "ratings_share", "seconds")
        output.print_table("", ({name.replace("_", " "): row.get(name) for name in shown} for row in rows))


@descriptions.command(epilog="lensq descriptions rollback 7")
@click.argument("version", type=click.IntRange(1, 2**31))
@backend.stored
def rollback(version: int, store: "Store") -> None:
    """Answer from an earlier description.

    The refitter then publishes nothing until `lensq descriptions resume`, or a `lensq refit` by hand.
    """
    from lensq.fitting import roll_back

    roll_back(store, version)
    output.say(f"Description {version} answers, and is pinned until `lensq descriptions resume`.")


@descriptions.command(epilog="lensq descriptions resume")
@backend.stored
def resume(store: "Store") -> None:
    """Let the refitter publish again after a rollback."""
    from lensq import fitting

    fitting.resume(store)
    output.say("The refitter may publish again.")


@click.group(
    "dead-letters",
    cls=CommandGroup,
    epilog="lensq dead-letters list\nlensq dead-letters replay --user-field uid",
)
def dead_letters() -> None:
    """List the events that were refused, or replay them."""


@dead_letters.command("list", epilog="lensq dead-letters list -n 100 --json")
@backend.stored
@flag("-n", "--count", type=click.IntRange(1, limits.DEAD_LETTERS), default=20, help="List this many.")
@flags.as_json
def list_letters(store: "Store", count: int, as_json: bool) -> None:
    """List the newest dead letters, which are the events that were refused.

    With --json it prints one line for each, with its exact bytes in base64.
    """
    from dataclasses import asdict

    from lensq.events.times import format_time

    letters = store.dead_letters(count)
    rows = []
    for number, letter in letters:
        text = letter.payload.decode(errors="backslashreplace")
        row = {"id": number, **asdict(letter.origin), "reason": letter.reason}
        if as_json:
            output.print_json(
                row | {"time": format_time(letter.time), "payload": text, "payload_base64": letter.payload}
            )
        rows.append(row | {"payload": text[:_PAYLOAD_SHOWN] + "…" * (len(text) > _PAYLOAD_SHOWN)})
    if not as_json:
        output.print_table("", rows)


@dead_letters.command(
    epilog="""lensq dead-letters replay --user-field uid
    lensq dead-letters replay 12 --payload '{"user": "42", "item": "260"}'"""
)
@click.argument("ids", nargs=-1, type=int, metavar="[ID]...")
@backend.stored
@flag(
    "--payload",
    metavar="JSON",
    help="Apply this corrected event in place of the one dead letter that is named.",
)
@decoders
@flags.as_json
def replay(
    ids: Sequence[int],
    store: "Store",
    payload: str | None,
    decoders: Callable[[str], "Decoder"],
    as_json: bool,
) -> None:
    """Try the named dead letters again, or all of them.

    One that is now valid is applied and removed. The others stay.
    """
    from lensq.store.dead_letter_replay import replay as replay_letters

    corrected = None if payload is None else payload.encode(errors="surrogateescape")
    replayed, refused = replay_letters(store, decoders, ids, corrected)
    if as_json:
        output.print_json({"replayed": len(replayed), "rejected": len(refused)})
    else:
        output.say(f"Replayed {len(replayed):,}; {len(refused):,} still refused.")
        if refused:
            output.say("If the agent has field flags, pass the same flags or the same --config here.")
    if ids and refused:
        number, reason = next(iter(refused.items()))
        raise InvalidInputError(f"dead letter {number} is still refused: {reason}")


COMMANDS = (status, record, event_types, erase, forget, log_of_events, verify, descriptions, dead_letters)
