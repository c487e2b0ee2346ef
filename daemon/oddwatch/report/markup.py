"""HTML and SVG as a tree, so that no text can become markup."""

from xml.etree.ElementTree import Element


def tag(name: str, /, *children: Element | str | None, **attributes: object) -> Element:
    """Underscores in an attribute's name are hyphens, and one at its end is dropped, as in `class_`."""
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
    """Without controls, marks that reverse the text around them, and the bytes of a name that is not UTF-8."""
    return "".join(c if c.isprintable() or c == "\n" else " " if c.isspace() else "\ufffd" for c in text)
