"""Reads and checks the TOML file that defines a placement."""

from typing import Any, NamedTuple

from lensq.errors import InvalidInputError, StoreError
from lensq.experiments.definition import Experiment, parse_experiment
from lensq.requests.checks import check_options
from lensq.requests.options import RecommendOptions
from lensq.requests.values import Choices, ClashError, settle
from lensq.store.documents import StoredText
from lensq.toml_text import blaming, read_toml

# The version of the file's language, which is stored with each text. Release 0.3 wrote version 1.
FORMAT = 2


class Placement(NamedTuple):
    options: Choices
    experiment: Experiment | None

    @property
    def has_fatigue(self) -> bool:
        variants = self.experiment.variants if self.experiment else ()
        return "fatigue" in self.options or any("fatigue" in each.options for each in variants)


# What a request that names no placement starts from.
UNSAVED = Placement({}, None)


def load(stored: StoredText) -> Placement:
    """A placement as it was saved, by this release or any other."""
    try:
        if stored.format > FORMAT:
            raise InvalidInputError(f"its format is {stored.format}, and this release reads up to {FORMAT}")
        return parse(stored.source or "")
    except InvalidInputError as error:
        raise StoreError(
            f"placement {stored.name!r} was saved by a later release of lensq. Upgrade this one, or save the "
            f"placement again. It cannot be read here: {error}"
        ) from None


def parse(source: str) -> Placement:
    """An error names the line at fault."""
    table = read_toml(source)
    described = table.pop("experiment", None)
    options = _options(source, (), table, {})
    if described is None:
        return Placement(options, None)
    return Placement(
        options, parse_experiment(source, described, lambda path, own: _options(source, path, own, options))
    )


def _options(
    source: str, path: tuple[str, ...], table: dict[str, Any], shared: dict[str, Any]
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, value in table.items():
        with blaming(source, *path, name):
            if name in ("placement", "count"):
                raise InvalidInputError(f"{name} is given by each request, and cannot be saved")
            options |= check_options({name: value}, RecommendOptions)
    try:
        settle({"count": (shared | options).get("draws") or 1}, shared, options)
    except InvalidInputError as error:
        own = [error.option] if isinstance(error, ClashError) and error.option in options else []
        with blaming(source, *path, *own):
            raise
    return options
