"""A request, and the plan of one row of its answer."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias, cast

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.rules import check_id
from lensq.requests.checks import Visit, check_count, check_history, check_options
from lensq.requests.options import RecommendOptions, declared

# Checked options, with the count among them. It has only those that someone gave.
Choices: TypeAlias = Mapping[str, Any]

_DEFAULTS = MappingProxyType({name: option.default for name, option in declared(RecommendOptions).items()})


class Subject(NamedTuple):
    """Whom an answer is for, and the items that it is about."""

    user: str | None = None
    visit: Visit | None = None
    about: tuple[str, ...] = ()


class Request(NamedTuple):
    """It has a row for each of `placements`. None stands for a row that starts from no saved options."""

    subject: Subject
    choices: Choices
    placements: tuple[str | None, ...] = (None,)


class Plan(NamedTuple):
    """All that decides one row. `options` has every option. The last `draws` of `count` slots are drawn."""

    count: int  # type: ignore[assignment]
    draws: int = 0
    options: RecommendOptions = cast(RecommendOptions, _DEFAULTS)
    placement: str | None = None
    experiment: str | None = None
    variant: str | None = None


class ClashError(InvalidInputError):
    """An option does not go with another."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


def subject_of(user: object, history: object) -> Subject:
    if (user is None) == (history is None):
        raise InvalidInputError("user or history is needed, and only one of them")
    return Subject(check_id("user", user)) if history is None else Subject(None, check_history(history))


def request_of(subject: Subject, count: object, options: Mapping[str, object]) -> Request:
    choices = {"count": check_count(count)} | check_options(options, RecommendOptions)
    placement = choices.pop("placement", None)
    return Request(subject, MappingProxyType(choices), (placement,))


def settle(*layers: Choices) -> Plan:
    """The plan of some choices, of which the last one given wins."""
    options = _DEFAULTS.copy()
    for choices in layers:
        options.update(choices)
    count, mode, draws = options.pop("count"), options["mode"], options["draws"]
    if draws > count:
        raise ClashError(f"draws must be at most count, which is {count}, not {draws}", "draws")
    if draws and mode != "top":
        raise ClashError(f'draws goes with mode "top"; in mode "{mode}" every slot is drawn', "draws")
    for name in ("probabilities", "explain", "boost", "new_share", "fatigue") if mode == "algorithm3" else ():
        if options[name]:
            raise ClashError(f'{name} needs exact scores, but mode "algorithm3" has only estimates', name)
    if options["new_share"] and mode == "top" and not draws:
        raise ClashError('new_share is a share of the draws, so it needs draws or mode "draw"', "new_share")
    plan = Plan(count, draws if mode == "top" else count, cast(RecommendOptions, MappingProxyType(options)))
    check_answer_size(plan, 1)
    return plan


def check_answer_size(plan: Plan, users: int) -> None:
    """Each of these factors has its own limit, but their product must fit in memory too."""
    if users * plan.count * (1 + plan.options["explain"]) > limits.ANSWER_ENTRIES:
        raise LimitError(
            f"count × users × (1 + explain) is more than the limit of {limits.ANSWER_ENTRIES} entries"
        )
