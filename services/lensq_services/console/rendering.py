"""Fills the templates. Everything that goes into one is escaped, so users' text stays text."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from lensq.events.times import format_time
from lensq.experiments.conclusions import money
from lensq_services import lifts
from lensq_services.console.views.saved import editor_url
from lensq_services.console.visits import url
from lensq_services.reasons import in_words

_WEB_ADDRESS = re.compile(r"https?://", re.IGNORECASE)


def render(template: str, values: Mapping[str, Any]) -> str:
    return _templates.get_template(template).render(values)


def _link(address: object) -> str | None:
    """The address, unless following it could do anything but open a web page."""
    return address if isinstance(address, str) and _WEB_ADDRESS.match(address) else None


def _picture(address: object) -> str | None:
    return address if isinstance(address, str) and address.startswith("data:image/") else _link(address)


def _moment(time: str | int) -> Markup:
    """An ISO 8601 time, or one in µs. The page's script shows it again in the reader's zone."""
    moment = datetime.fromisoformat(format_time(time) if isinstance(time, int) else time).astimezone(UTC)
    return Markup('<time datetime="{}">{}</time>').format(moment.isoformat(), f"{moment:%Y-%m-%d %H:%M} UTC")


def _duration(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def _sentence(message: object) -> str:
    """A library's message, which has no capital and no full stop, as a sentence."""
    text = str(message)
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


_templates = Environment(
    loader=PackageLoader("lensq_services.console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.globals.update(url=url, editor_url=editor_url, lifts=lifts)
_templates.filters.update(
    link=_link,
    picture=_picture,
    moment=_moment,
    duration=_duration,
    sentence=_sentence,
    in_words=in_words,
    commas="{:,.0f}".format,
    money=money,
    plain="{:.15g}".format,
)
