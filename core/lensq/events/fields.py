"""The names under which a file or topic holds the parts of an event."""

from dataclasses import asdict, dataclass

from lensq.errors import InvalidInputError


@dataclass(frozen=True, slots=True)
class Fields:
    """None means the usual name. In JSON, a dotted path such as `actor.id` reaches into nested objects.

    Of several paths with commas between, the first that is present counts. In `numbers`, each is one number.
    """

    user: str | None = None
    item: str | None = None
    value: str | None = None
    time: str | None = None
    type: str | None = None
    into: str | None = None
    title: str | None = None
    tags: str | None = None
    hidden: str | None = None
    numbers: str | None = None
    group: str | None = None
    expires: str | None = None
    vector: str | None = None

    def paths(self) -> dict[str, str]:
        """Where to look for each of an event's keys that is not in its usual place."""
        named = {"timestamp" if key == "time" else key: path for key, path in asdict(self).items()}
        del named["numbers"]
        return {key: path for key, path in named.items() if path not in (None, key)}

    def number_paths(self) -> dict[str, str]:
        """The path of each number, by its name, which is the path's last part."""
        named: dict[str, str] = {}
        for path in filter(None, map(str.strip, (self.numbers or "").split(","))):
            name = path.rpartition(".")[2]
            if named.setdefault(name, path) != path:
                raise InvalidInputError(f"--number-fields gives two numbers the name {name!r}")
        return named
