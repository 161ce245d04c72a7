"""Reads and checks the TOML file that defines a placement."""

from typing import Any, NamedTuple

from lensq import requests
from lensq.errors import InvalidInputError
from lensq.experiments.definition import Experiment, parse_experiment
from lensq.toml_text import blaming, read_toml


class Placement(NamedTuple):
    options: dict[str, Any]
    experiment: Experiment | None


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
            options |= requests.check_given({name: value})
    together = shared | options
    try:
        requests.check_plan(max(together.get("draws", 1), 1), together)
    except InvalidInputError as error:
        # A message begins with the name of the option at fault.
        name = str(error).split()[0]
        with blaming(source, *path, *([name] if name in options else [])):
            raise
    return options
