"""The names under which a file or topic holds the parts of an event, and the flags that give them."""

from dataclasses import asdict, make_dataclass
from typing import Any

from lensq.errors import InvalidInputError
from lensq.events.event import FIELDS, NAMED

_HELP = {name: field.help for name, field in FIELDS.items() if field.help}
# What each flag does, by its field. In flags, an event's timestamp is called its time.
FLAGGED = {
    **{name: _HELP[name] for name in ("user", "item", "value")},
    "time": "Take the time from this column or JSON path.",
    **_HELP,
}
_NAMED = [name for name in _HELP if FIELDS[name].form in NAMED]


def parameter_of(name: str) -> str:
    """The keyword of a field's flag, such as `user_field` or `number_fields`."""
    return f"{name.removesuffix('s')}_fields" if name in _NAMED else f"{name}_field"


def flag_of(name: str) -> str:
    return "--" + parameter_of(name).replace("_", "-")


_Paths: Any = make_dataclass("_Paths", [(name, str | None, None) for name in FLAGGED], frozen=True)


class Fields(_Paths):  # type: ignore[misc]
    """A path for each field of FLAGGED, such as `Fields(user="actor.id")`. None means the usual name.

    In JSON, a dotted path reaches into nested objects. Of several paths with commas between, the first that
    is present counts. In a field of values by name, such as `numbers`, each path is one value.
    """

    @classmethod
    def of(cls, flags: dict[str, Any]) -> "Fields":
        """Take the fields' flags out of these values, which go by their keywords."""
        return cls(**{name: flags.pop(parameter_of(name), None) for name in FLAGGED})

    def paths(self) -> dict[str, str]:
        """Where to look for each of an event's keys that is not in its usual place."""
        named = {"timestamp" if key == "time" else key: path for key, path in asdict(self).items()}
        return {key: path for key, path in named.items() if path not in (None, key) and key not in _NAMED}

    def named_paths(self) -> dict[str, dict[str, str]]:
        """For each field such as `numbers`, the path of each value by its name, the path's last part."""
        fields: dict[str, dict[str, str]] = {}
        for key in _NAMED:
            for path in filter(None, map(str.strip, (getattr(self, key) or "").split(","))):
                name = path.rpartition(".")[2]
                if fields.setdefault(key, {}).setdefault(name, path) != path:
                    raise InvalidInputError(f"{flag_of(key)} gives two {key} the name {name!r}")
        return fields
