"""A display as a Phoebus `.bob` file of stock widgets, and the settings that let Phoebus find the PVs.

Tags, versions and ordinals are those of Phoebus's `app/display/model` at commit 9bdac322.
"""

from collections.abc import Sequence
from typing import assert_never
from xml.etree.ElementTree import Element

from . import widgets as w
from .markup import add, channels, document

_VERSIONS = {"textentry": "3.0.0", "action_button": "3.0.0", "xyplot": "3.0.0", "stripchart": "2.1.0"}
_ALIGNMENTS = {"left": 0, "centre": 1, "right": 2}
_MIDDLE = 1  # VerticalAlignment
_AS_STRING = 6  # FormatOption
_NO_TRACE = 0  # PlotWidgetTraceType
_LINE = 1
_CIRCLES = 2  # PlotWidgetPointType
_SOLID = 0  # LineStyle
_DASH = 1


def bob_file(display: w.Display) -> str:
    root = Element("display", version="2.0.0")
    width, height = display.size
    for tag, value in (("name", display.title), ("width", width), ("height", height)):
        add(root, tag, value)
    _colour(root, "background_color", w.BACKGROUND)
    for widget in display.widgets:
        _add_widget(root, widget)
    return document(root)


def settings_file(addresses: Sequence[str]) -> str:
    return (
        "# phoebus -settings settings.ini -resource overview.bob\n"
        "# Phoebus ignores the EPICS_CA_* variables.\n"
        f"org.phoebus.pv.ca/addr_list={' '.join(addresses)}\n"
        "org.phoebus.pv.ca/auto_addr_list=false\n"
    )


def _add_widget(root: Element, widget: w.Widget) -> None:
    match widget:
        case w.Label():
            element = _start(root, "label", widget, text=widget.text.replace("$", r"\$"))  # $(...) is a macro
            _text_look(element, widget)
            _colour(element, "foreground_color", widget.colour)
        case w.Readout():
            as_text = {"format": _AS_STRING, "show_units": False} if widget.is_text else {}
            element = _start(root, "textupdate", widget, pv_name=f"ca://{widget.pv}", **as_text)
            _text_look(element, widget)
            _colour(element, "background_color", w.PANEL)
        case w.Listing():
            lines = {"format": _AS_STRING, "show_units": False}
            element = _start(root, "textupdate", widget, pv_name=f"ca://{widget.pv}", **lines)
            _colour(element, "background_color", w.PANEL)
        case w.StaleSign():
            pass  # Phoebus frames a disconnected plot by itself
        case w.Entry():
            look = {"horizontal_alignment": _ALIGNMENTS["right"]}
            element = _start(root, "textentry", widget, pv_name=f"ca://{widget.pv}", **look)
            _colour(element, "background_color", w.ENTRY)
        case w.Choice():
            element = _start(root, "choice", widget, pv_name=f"ca://{widget.pv}", items_from_pv=True)
            _colour(element, "selected_color", "#9fb4cc")
        case w.Command():
            question = (
                {"show_confirm_dialog": True, "confirm_message": widget.confirm} if widget.confirm else {}
            )
            pv = f"ca://{widget.pv}"
            element = _start(root, "action_button", widget, pv_name=pv, text=widget.text, **question)
            action = {"description": widget.text, "pv_name": pv, "value": widget.value}
            add(add(element, "actions"), "action", action, type="write_pv")
        case w.Link():
            element = _start(root, "action_button", widget, text=widget.text)
            action = {"description": widget.text, "file": f"{widget.page}.bob", "target": "tab"}
            add(add(element, "actions"), "action", action, type="open_display")
        case w.Plot():
            element = _start(root, "xyplot", widget)
            _axis(element, "x_axis", widget.x)
            _plot(element, widget)
        case w.StripChart():
            _plot(_start(root, "stripchart", widget, start=f"{widget.seconds} seconds"), widget)
        case _:
            assert_never(widget)


def _start(root: Element, kind: str, widget: w.Widget, **properties: object) -> Element:
    content = {"name": f"{kind}_{len(root)}"} | widget.box._asdict() | properties
    return add(root, "widget", content, type=kind, version=_VERSIONS.get(kind, "2.0.0"))


def _text_look(element: Element, widget: w.Label | w.Readout) -> None:
    style = "BOLD" if widget.bold else "REGULAR"
    add(add(element, "font"), "font", family="Liberation Sans", style=style, size=widget.size)
    add(element, "horizontal_alignment", _ALIGNMENTS[widget.align])
    add(element, "vertical_alignment", _MIDDLE)


def _plot(element: Element, plot: w.Plot | w.StripChart) -> None:
    add(element, "show_toolbar", False)
    add(element, "show_legend", False)
    _colour(element, "background_color", w.PANEL)
    _axis(add(element, "y_axes"), "y_axis", plot.y)
    traces = add(element, "traces")
    for curve in plot.curves:
        content = {"name": curve.name, "y_pv": f"ca://{curve.y}", "axis": 0, "line_width": curve.width}
        content |= {"trace_type": _NO_TRACE if curve.dots else _LINE}
        content |= {"point_type": _CIRCLES, "point_size": curve.dots} if curve.dots else {}
        if curve.x:  # a strip chart's trace has neither of these
            content |= {"x_pv": f"ca://{curve.x}", "line_style": _DASH if curve.dashed else _SOLID}
        _colour(add(traces, "trace", content), "color", curve.colour)


def _axis(parent: Element, tag: str, axis: w.Axis) -> None:
    low, high = axis.span or (0.1, 10)
    scale = {"autoscale": axis.span is None, "log_scale": axis.log, "minimum": low, "maximum": high}
    add(parent, tag, {"title": axis.title} | scale)


def _colour(parent: Element, tag: str, colour: str) -> None:
    add(add(parent, tag), "color", **channels(colour))
