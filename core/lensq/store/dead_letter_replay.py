"""Applies dead letters again, after their cause has been fixed."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from lensq import limits
from lensq.decoding.decoder import Decoder
from lensq.errors import InvalidInputError, NotFoundError
from lensq.events.batch import DeadLetter
from lensq.events.builder import BatchBuilder
from lensq.store import dead_letters
from lensq.store.store import Store


def replay(
    store: Store, decoders: Callable[[str], Decoder], ids: Sequence[int] = (), payload: bytes | None = None
) -> tuple[list[int], dict[int, str]]:
    """Decode the chosen letters again, or all of them. `payload` stands in for the bytes of a single one.

    A letter that now gives an event is applied and removed in one transaction, so it counts once.
    Returns the ids of those, and why each of the others is still refused.
    """
    if payload is not None and len(ids) != 1:
        raise InvalidInputError("a corrected payload needs the id of exactly one dead letter")
    era = store.state().era
    letters = dict(store.dead_letters(limits.DEAD_LETTERS))
    if unknown := set(ids) - set(letters):
        raise NotFoundError(f"there is no dead letter {min(unknown)}: see `lensq dead-letters list`")
    replayed: list[int] = []
    refused: dict[int, str] = {}
    builders: dict[str, BatchBuilder] = {}
    for number in sorted(set(ids) or letters):
        letter = letters[number] if payload is None else replace(letters[number], payload=payload)
        source = letter.origin.source
        decoder = decoders(source)
        trial = _decode(decoder, decoder.builder(source), letter).build()
        if trial.rejected and not trial.size:
            refused[number] = trial.rejected[0].reason
        else:
            _decode(decoder, builders.setdefault(source, decoder.builder(source)), letter)
            replayed.append(number)

    batches = [builder.build() for builder in builders.values()]
    with store.write(batches, era=era) as transaction:
        for batch in batches:
            transaction.apply(batch)
        transaction.lock()
        if not dead_letters.remove(transaction.session, replayed):
            raise NotFoundError("some of the dead letters went meanwhile, so none was replayed: try again")
        transaction.state = transaction.state.plus(rejected=-len(replayed))
    return replayed, refused


def _decode(decoder: Decoder, builder: BatchBuilder, letter: DeadLetter) -> BatchBuilder:
    decoder.add_record(builder, letter.payload, letter.time, letter.origin.partition, letter.origin.offset)
    return builder
