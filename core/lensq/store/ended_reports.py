"""The stored form of the last report of an experiment that has ended.

It is the report's JSON object with the number of its form. Release 0.3 wrote no number, which is form 1.
A new field with a default needs no new form. Any other change does, with a step that upgrades older ones.
"""

from typing import Any, NamedTuple

import msgspec

from lensq.answers import Report
from lensq.errors import StoreError

_FORM = 1


class EndedReport(NamedTuple):
    """It stays as stored until it is asked for, so that one from a later release harms nothing else."""

    stored: dict[str, Any]

    @classmethod
    def of(cls, report: Report) -> "EndedReport":
        return cls({"form": _FORM} | msgspec.json.decode(msgspec.json.encode(report)))

    @property
    def experiment(self) -> str:
        return str(self.stored.get("experiment"))

    def report(self) -> Report:
        if self.stored.get("form", 1) != _FORM:
            raise StoreError(
                f"the report of experiment {self.experiment!r} was saved by a later release of lensq. "
                "Upgrade lensq to read it"
            )
        return msgspec.convert(self.stored, Report)


def decode(text: str) -> list[EndedReport]:
    return [EndedReport(each) for each in msgspec.json.decode(text)]


def encode(reports: list[EndedReport]) -> str:
    return msgspec.json.encode([each.stored for each in reports]).decode()
