"""A request, and the plan of one row of its answer."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias, cast

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.rules import check_id
from lensq.requests.checks import CheckedHistory, check_count, check_history, check_ids, check_options
from lensq.requests.options import PlanOptions, RecommendOptions, declared
from lensq.requests.rules import NO_TAGS, Rule, Tags

# Checked options, with the count among them. It has only those that someone gave.
Choices: TypeAlias = Mapping[str, Any]

_DEFAULTS = MappingProxyType({name: option.default for name, option in declared(PlanOptions).items()})
_COUNT = 10
_NEED_EXACT_SCORES = "probabilities", "explain", "boost", "new_share", "fatigue"


class Subject(NamedTuple):
    """Whom an answer is for, the items that the page is about, and the tags of the moment."""

    user: str | None = None
    visit: CheckedHistory | None = None
    about: tuple[str, ...] = ()
    context: Tags = NO_TAGS


class Request(NamedTuple):
    """It has a row for each of `placements`. None stands for a row that starts from no saved options."""

    subject: Subject
    choices: Choices
    placements: tuple[str | None, ...] = (None,)


class Plan(NamedTuple):
    """All that decides one row. `options` has every option. The last `draws` of `count` slots are drawn."""

    count: int  # type: ignore[assignment]
    draws: int = 0
    options: PlanOptions = cast(PlanOptions, _DEFAULTS)
    rules: tuple[Rule, ...] = ()
    placement: str | None = None
    experiment: str | None = None
    variant: str | None = None


class ClashError(InvalidInputError):
    """An option does not go with another."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


def row_request(user: object, history: object, count: object, options: Mapping[str, object]) -> Request:
    """The request of `recommend`, checked."""
    choices, about, context, placement = _sort_options(count, options)
    if (user is not None and history is not None) or (user is history is None and not about):
        raise InvalidInputError(
            "user or history is needed, and only one of them, unless about is given. A history may be empty"
        )
    known = None if user is None else check_id("user", user)
    visit = None if history is None else check_history(history)
    return Request(Subject(known, visit, about, context), choices, (placement,))


def page_request(
    user: object, history: object, placements: object, count: object, options: Mapping[str, object]
) -> Request:
    """The request of `page`, checked. With None for `placements`, it is that of `recommend`."""
    request = row_request(user, history, count, options)
    if placements is None:
        return request
    if request.placements != (None,):
        raise InvalidInputError("placement is not an option of a page, which has a list of placements")
    if not (names := check_ids("placements", placements, limits.ROWS)):
        raise InvalidInputError("placements is empty. Name one for each row of the page")
    return request._replace(placements=tuple(names))


def request_for_anyone(count: object, options: Mapping[str, object]) -> Request:
    """Its subject has no user and no history yet."""
    choices, about, context, placement = _sort_options(count, options)
    return Request(Subject(None, None, about, context), choices, (placement,))


def _sort_options(
    count: object, options: Mapping[str, object]
) -> tuple[Choices, tuple[str, ...], Tags, str | None]:
    """The checked choices, and apart from them `about`, `context` and `placement`."""
    choices: dict[str, Any] = {} if count is None else {"count": check_count(count)}
    if not options:
        return choices, (), NO_TAGS, None
    choices |= check_options(options, RecommendOptions)
    about, context = tuple(dict.fromkeys(choices.pop("about", ()))), frozenset(choices.pop("context", ()))
    placement = choices.pop("placement", None)
    return choices, about, context, placement


def settle(saved: Choices | None, given: Choices) -> Plan:
    """The plan of a request's choices, which go over any saved ones.

    A saved choice that clashes with a given one gives way, so that a request which is sound in one variant
    is sound in all of them.
    """
    options = _DEFAULTS.copy()
    options.update(saved or ())
    options.update(given)
    if saved is not None and saved.get("count") == 0:
        count = 0
    elif options["reorder"] is not None:
        count = given.get("count", len(options["reorder"]))
    else:
        count = options["count"] or _COUNT
    if saved is not None:
        _give_way(options, given, count)
    if options["draws"] or options["mode"] != "top" or options["new_share"] or options["reorder"]:
        _check_clashes(options, count)
    draws = options["draws"] if options["mode"] == "top" else count
    plan = Plan(count, draws, cast(PlanOptions, MappingProxyType(options)))
    check_answer_size([plan], 1)
    return plan


def _give_way(options: dict[str, Any], given: Choices, count: int) -> None:
    def drop(*names: str) -> None:
        options.update({name: _DEFAULTS[name] for name in names if name not in given})

    if given.get("draws"):
        drop("mode")
    if "reorder" in given:
        drop("mode", "draws", "explain", "rows_by", "min_count")
    if options["mode"] == "algorithm3" and "mode" in given:
        drop(*_NEED_EXACT_SCORES)
    elif options["mode"] == "algorithm3" and any(given.get(name) for name in _NEED_EXACT_SCORES):
        options["mode"] = "draw"
    if options["mode"] != "top":
        drop("draws")
    if not (count and "draws" in given and "count" in given):
        options["draws"] = min(options["draws"], count)
    if options["mode"] == "top" and not options["draws"]:
        options["new_share"] = 0.0


def _check_clashes(options: Mapping[str, Any], count: int) -> None:
    mode, draws = options["mode"], options["draws"]
    if draws > count:
        raise ClashError(f"draws must be at most count, which is {count}, not {draws}", "draws")
    if draws and mode != "top":
        raise ClashError(f'draws goes with mode "top"; in mode "{mode}" every slot is drawn', "draws")
    for name in _NEED_EXACT_SCORES if mode == "algorithm3" else ():
        if options[name]:
            raise ClashError(f'{name} needs exact scores, but mode "algorithm3" has only estimates', name)
    if options["new_share"] and mode == "top" and not draws:
        raise ClashError('new_share is a share of the draws, so it needs draws or mode "draw"', "new_share")
    if options["reorder"] and (draws or mode != "top" or options["explain"]):
        raise ClashError("reorder ranks every hit, and goes with neither draws nor explain", "reorder")


def check_answer_size(plans: Sequence[Plan], users: int) -> None:
    """Each of these factors has its own limit, but their product must fit in memory too."""
    rows = entries = 0
    for count, _, options, *_ in plans:
        rows += (own := options["rows"] or 1)
        entries += own * (count * (1 + options["explain"] + len(options["fields"])) + len(options["why"]))
    if rows > limits.ROWS:
        raise LimitError(f"placements has more than the limit of {limits.ROWS} rows, with those of rows_by")
    if users * entries > limits.ANSWER_ENTRIES:
        raise LimitError(
            f"count × users × (1 + explain + fields) is more than the limit of {limits.ANSWER_ENTRIES}"
        )
