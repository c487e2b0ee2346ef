"""This module builds HTML and SVG as an element tree, so that users' text can never become markup."""

from xml.etree.ElementTree import Element


def tag(name: str, /, *children: Element | str | None, **attributes: object) -> Element:
    """Return an element. In an attribute's name, underscores become hyphens, and a last one is dropped (`class_`)."""
    element = Element(name, {key.rstrip("_").replace("_", "-"): _plain(str(v)) for key, v in attributes.items()})
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + _plain(child)
        elif child:
            element.text = (element.text or "") + _plain(child)
    return element


def _plain(text: str) -> str:
    """Return the text without control characters, direction marks, or the bytes of a name that is not UTF-8."""
    return "".join(c if c.isprintable() or c == "\n" else " " if c.isspace() else "\ufffd" for c in text)
