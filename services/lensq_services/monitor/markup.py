"""HTML built as a tree. No string is ever parsed as markup, so users' text can only be text."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element


def tag(name: str, /, *children: Element | str | None, **attributes: object) -> Element:
    """An element. In an attribute's name `_` stands for `-`, and a last `_` is dropped, as in `class_`."""
    element = Element(
        name, {key.rstrip("_").replace("_", "-"): str(value) for key, value in attributes.items()}
    )
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + child
        elif child:
            element.text = (element.text or "") + child
    return element


def note(text: Element | str) -> Element:
    return tag("p", text, class_="note")


def table(
    headings: Sequence[str], rows: Iterable[Sequence[Element | str]], numeric: Sequence[str] = ()
) -> Element:
    """The columns named in `numeric` are set flush right."""
    kinds = ["number" if heading in numeric else "text" for heading in headings]

    def row(cell: str, values: Sequence[Element | str]) -> Element:
        return tag("tr", *(tag(cell, value, class_=kind) for value, kind in zip(values, kinds, strict=True)))

    return tag(
        "table", tag("thead", row("th", headings)), tag("tbody", *(row("td", values) for values in rows))
    )
