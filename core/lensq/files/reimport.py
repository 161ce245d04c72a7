"""Recognises a file that was imported before, and whether it was read in the same way then."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from lensq.errors import InvalidInputError
from lensq.events.batch import DeadLetter
from lensq.events.event import ItemEvent
from lensq.files.columns import ORDER_ROLES
from lensq.files.formats.frames import Frame, digest_of
from lensq.files.reading import FileReader
from lensq.files.table import role_of
from lensq.store import schema
from lensq.store.item_differences import Scope
from lensq.store.transaction import Transaction


@dataclass(frozen=True, slots=True)
class File:
    """A file that was judged fit, with the hashes that a store remembers of it.

    `content` is the same under any flags. `outcome` covers what another import could not overwrite, and
    `weights` the type map. `counted` has the keys of a file of ratings: as it is read, and as plain sets.
    A catalogue has a `scope`, and `revenue` is a checksum of a file's money.
    """

    name: str
    catalogue: Sequence[ItemEvent]
    letters: Sequence[DeadLetter]
    content: str
    outcome: str
    weights: str = ""
    adds: bool = False
    counted: Sequence[str] = ()
    scope: Scope | None = None
    revenue: int | None = None


def counting_keys(reader: FileReader, digest: str, unused: Sequence[str]) -> list[str]:
    """Stores of earlier releases know a file by these alone, so they must never change."""
    table, options = reader.table, reader.options
    digest = digest_of(table) if isinstance(reader.source, Frame) else digest
    turned = [options.transpose, reader.constants] if options.transpose or reader.constants else []
    places = sorted(
        (role, at)
        for role, at in table.columns.places.items()
        if role not in table.inferred and role_of(role) not in ORDER_ROLES
    )
    return [
        key_of(digest, table.grid.format, [place for place in places if place[0] not in left], op, *turned)
        for left, op in ((unused, options.op), (["type"], "set"))
    ]


def key_of(*parts: object) -> str:
    return "import:" + hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()


def claim(transaction: Transaction, files: Sequence[File], *, reweighs: bool, again: bool) -> list[bool]:
    """Whether each file is new to the store. One that was read in another way is refused, unless `again`.

    Other weights are another way only if the caller `reweighs`: a map saved since is for later events.
    """
    known = {content: not transaction.claim(content) for content in sorted({file.content for file in files})}
    firsts = []
    for file in files:
        try:
            first = transaction.claim(key_of(file.content, file.outcome), file.weights.encode())
            clashes = first and known[file.content]
        except InvalidInputError:
            first, clashes = False, reweighs
        if file.counted:
            as_read, as_sets = file.counted
            first = transaction.claim(as_read) and first
            clashes |= first and file.adds and as_read != as_sets and not transaction.claim(as_sets)
        if clashes and not again:
            raise _clash(file)
        firsts.append(first)
    return firsts


def claim_revenue(transaction: Transaction, file: File, *, again: bool) -> bool:
    """Whether to load the file's revenue, which counts once even if its rows may be applied again."""
    try:
        return transaction.claim(_revenue_key(file), str(file.revenue).encode()) or again
    except InvalidInputError:
        if not again:
            raise _clash(file) from None
    return True


def lacks_revenue(transaction: Transaction, file: File) -> bool:
    """Whether the store does not have the file's revenue as it is read now."""
    found = transaction.session.fetch_by(schema.requests, "digest", "id", [_revenue_key(file)])
    return file.revenue is not None and [bytes(digest) for (digest,) in found] != [str(file.revenue).encode()]


def _revenue_key(file: File) -> str:
    return key_of(file.content, "revenue")


def _clash(file: File) -> InvalidInputError:
    return InvalidInputError(
        f"{file.name} was imported before with other flags, and this import cannot undo that one, so "
        "nothing was written. To correct it, run this command with --db and a new database. Only if "
        "you want the results of both imports mixed in this database, pass --again"
    )
