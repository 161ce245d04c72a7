"""The kinds of event. Each field is declared here and in event.proto, under the same name.

Its check, its JSON and protobuf forms and its flag all follow from the declaration. The client uses this
module, so it needs no NumPy.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import Annotated, NamedTuple, TypedDict, get_type_hints

from lensq import limits

# The last second of the year 9999, in µs.
NO_EXPIRY = 253_402_300_799_000_000
# The code of ISO 4217 for no currency.
NO_CURRENCY = "XXX"


class Op(IntEnum):
    SET = 0
    ADD = 1
    DELETE = 2
    DELETE_USER = 3
    MERGE_USER = 4


class Form(Enum):
    """What a field holds. rules.py has the check of each."""

    ID = auto()
    # An id that is no placeholder, such as "undefined".
    PERSON = auto()
    # An id that is no placeholder, though it may be any number.
    KEY = auto()
    # An id, or empty for none.
    NAME = auto()
    TYPE = auto()
    TEXT = auto()
    IDS = auto()
    VALUE = auto()
    SWITCH = auto()
    # True, and anything else counts as absent.
    MARK = auto()
    EXPIRY = auto()
    NUMBERS = auto()
    TEXTS = auto()
    VECTOR = auto()
    MONEY = auto()
    CURRENCY = auto()


# These forms hold lists, and values by name.
LISTS = (Form.IDS, Form.VECTOR)
NAMED = (Form.NUMBERS, Form.TEXTS)


class EventField(NamedTuple):
    """How one field is read.

    Attributes:
        help: What its flag does. Without it the field has no flag, and is only read under its own name.
        most: The most entries or bytes that it may have.
        blank: The value that clears it in the catalogue.
        lenient: A value of the wrong form is counted and read as `fallback`, and its event still applies.
            Every new field is so, since producers may already use its name for something else.
        beside: It is only read where the event also has this earlier field.
    """

    form: Form
    help: str = ""
    required: bool = False
    most: int = 0
    blank: object = None
    lenient: bool = False
    fallback: object = None
    beside: str = ""


_WHERE = "from this column or JSON path."
_USER = EventField(
    Form.ID,
    "Take the user from this column or dotted JSON path. With a,b the second is used if the first is empty.",
    required=True,
)
_ITEM = EventField(Form.ID, f"Take the item {_WHERE}", required=True)


class RatingEvent(TypedDict, total=False):
    """A set or an add. A batch holds these as columns, with the lenient ones in its `details`."""

    user: Annotated[str, _USER]
    item: Annotated[str, _ITEM]
    value: Annotated[float, EventField(Form.VALUE, f"Take the value {_WHERE}")]
    type: Annotated[str, EventField(Form.TYPE, f"Take the type of event, such as view or buy, {_WHERE}")]
    unseen: Annotated[bool, EventField(Form.MARK)]
    context: Annotated[
        tuple[str, ...],
        EventField(
            Form.IDS,
            f"Take the tags of the moment, such as country:DE, {_WHERE}",
            most=limits.CONTEXT_TAGS,
            lenient=True,
        ),
    ]
    # Bad money still makes a line, so that a report can say how much it had to leave out.
    revenue: Annotated[
        float,
        EventField(Form.MONEY, f"Take what the line brought in {_WHERE}", lenient=True, fallback=math.nan),
    ]
    currency: Annotated[
        str,
        EventField(
            Form.CURRENCY,
            f"Take the revenue's currency, such as EUR, {_WHERE}",
            lenient=True,
            fallback=NO_CURRENCY,
            beside="revenue",
        ),
    ]
    event_id: Annotated[
        str,
        EventField(
            Form.KEY,
            f"Take the id by which revenue counts once, such as an order's, {_WHERE}",
            lenient=True,
            beside="revenue",
        ),
    ]


class Merge(TypedDict):
    """A guest logs in as a member."""

    user: Annotated[str, _USER._replace(form=Form.PERSON)]
    into: Annotated[
        str,
        EventField(
            Form.PERSON, "Take the member whom a guest is merged into from this JSON path.", required=True
        ),
    ]


@dataclass(frozen=True, slots=True)
class ItemEvent:
    """A change to the catalogue. A field that is None keeps its stored value.

    Attributes:
        numbers: Each name is set by itself, and None removes that number.
        group: An empty one takes the item out of its group.
        expires: The time from which the item is hidden, in µs, or NO_EXPIRY.
        vector: An embedding, as float32 bytes. An empty one removes it.
        texts: They are set and removed as `numbers` are.
        available: Whether the shop has it now. This is kept apart from `hidden`.
        deleted: The op is delete_item, and no other field is set.
        time: When the change was made, in µs. None means when it is stored.
        place: Its partition and offset, in case the store refuses it.
    """

    item: Annotated[str, _ITEM]
    title: Annotated[
        str | None, EventField(Form.TEXT, f"Take an item's title {_WHERE}", most=limits.TITLE_BYTES, blank="")
    ] = None
    tags: Annotated[
        tuple[str, ...] | None,
        EventField(Form.IDS, f"Take an item's tags {_WHERE}", most=limits.TAGS_PER_ITEM, blank=()),
    ] = None
    hidden: Annotated[
        bool | None, EventField(Form.SWITCH, f"Take whether an item is hidden {_WHERE}", blank=False)
    ] = None
    # The digests of stored request ids were made from a repr with only the fields above.
    numbers: Annotated[
        Mapping[str, float | None] | None,
        EventField(
            Form.NUMBERS,
            "Take an item's numbers from these columns or JSON paths, such as price,stock.",
            most=limits.NUMBERS_PER_ITEM,
        ),
    ] = field(default=None, repr=False)
    group: Annotated[
        str | None,
        EventField(
            Form.NAME, "Treat items with the same value in this field as variants of one product.", blank=""
        ),
    ] = field(default=None, repr=False)
    expires: Annotated[
        int | None, EventField(Form.EXPIRY, "Hide each item from the time in this field.", blank="")
    ] = field(default=None, repr=False)
    vector: Annotated[
        bytes | None,
        EventField(
            Form.VECTOR, "Take an item's embedding from this field.", most=limits.VECTOR_LENGTH, blank=()
        ),
    ] = field(default=None, repr=False)
    texts: Annotated[
        Mapping[str, str | None] | None,
        EventField(
            Form.TEXTS,
            "Take an item's texts from these columns or JSON paths, such as url,image.",
            most=limits.TEXTS_PER_ITEM,
            lenient=True,
        ),
    ] = field(default=None, repr=False)
    available: Annotated[
        bool | None,
        EventField(Form.SWITCH, f"Take whether an item is available {_WHERE}", blank=True, lenient=True),
    ] = field(default=None, repr=False)
    deleted: bool = field(default=False, repr=False)
    time: int | None = field(default=None, repr=False, compare=False)
    place: tuple[int, int] = field(default=(0, 0), repr=False, compare=False)


@dataclass(frozen=True, slots=True)
class Showing:
    """An answer was shown to a user. `answer` is its id. A name that does not apply is empty."""

    user: Annotated[str, _USER]
    answer: Annotated[str, EventField(Form.ID, required=True)]
    items: Annotated[tuple[str, ...], EventField(Form.IDS, most=limits.COUNT)] = ()
    placement: Annotated[str, EventField(Form.NAME)] = ""
    experiment: Annotated[str, EventField(Form.NAME)] = ""
    variant: Annotated[str, EventField(Form.NAME)] = ""
    time: int = field(default=0, repr=False)


def _declared(kind: type) -> dict[str, EventField]:
    hints = get_type_hints(kind, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items() if hasattr(hint, "__metadata__")}


# The fields of each op. Every event may also have `op` and `timestamp`.
FIELDS_OF: dict[str, dict[str, EventField]] = {
    "set": _declared(RatingEvent),
    "add": _declared(RatingEvent),
    "delete": {"user": _USER, "item": _ITEM},
    "delete_user": {"user": _USER},
    "merge_user": _declared(Merge),
    "item": _declared(ItemEvent),
    "delete_item": {"item": _ITEM},
    "shown": _declared(Showing),
}
FIELDS = {name: each for fields in FIELDS_OF.values() for name, each in fields.items()}
DETAILS = {name: each for name, each in FIELDS_OF["set"].items() if each.lenient}


def from_numpy(value: object) -> object:
    """A NumPy array as a list, and a NumPy number or bool as Python's. Anything else stays as it is."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, (numpy.ndarray, numpy.number, numpy.bool_)):
        return value.tolist()
    return value
