"""Building XML in which users' text stays text."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element


def add(parent: Element, tag: str, content: object = None, /, **attributes: object) -> Element:
    """A new child. A dict becomes its children, and anything else its text."""
    child = ElementTree.SubElement(parent, tag, {key: _text(value) for key, value in attributes.items()})
    if isinstance(content, dict):
        for key, value in content.items():
            add(child, key, value)
    elif content is not None:
        child.text = _text(content)
    return child


def document(root: Element) -> str:
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def channels(colour: str) -> dict[str, int]:
    """Red, green and blue of `#rrggbb`."""
    return dict(zip(("red", "green", "blue"), bytes.fromhex(colour[1:]), strict=True))


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    # XML has no escape for control characters.
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(value))
