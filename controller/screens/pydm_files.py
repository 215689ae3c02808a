"""A display as a Qt Designer `.ui` file of stock PyDM widgets."""

import json
import math
from typing import Any, NamedTuple, assert_never
from xml.etree.ElementTree import Element

from . import widgets as w
from .markup import add, channels, document

STRIP_INTERVAL = 0.25  # s between a strip chart's points
REDRAWS_PER_SECOND = 4
BUTTON_FRAME = 6  # pixels of padding and border, above and below together

_CLASSES = {  # the module under pydm.widgets, and the Qt class that it extends
    "PyDMLabel": ("label", "QLabel"),
    "PyDMLineEdit": ("line_edit", "QLineEdit"),
    "PyDMEnumButton": ("enum_button", "QWidget"),
    "PyDMPushButton": ("pushbutton", "QPushButton"),
    "PyDMRelatedDisplayButton": ("related_display_button", "QPushButton"),
    "PyDMWaveformPlot": ("waveformplot", "QGraphicsView"),
    "PyDMTimePlot": ("timeplot", "QGraphicsView"),
}
_ALIGNMENTS = {"left": "Qt::AlignLeft", "centre": "Qt::AlignHCenter", "right": "Qt::AlignRight"}
_STYLE = f"""
#page, #scroll {{ background: {w.BACKGROUND}; }}
#page QWidget {{ font-size: {w.TEXT_SIZE}px; color: {w.INK}; }}
#page PyDMLabel {{ background: {w.PANEL}; border: none; padding: 0 4px; }}
#page PyDMLineEdit {{ background: {w.ENTRY}; border: 1px solid {w.FAINT_INK}; padding: 0 2px; }}
#page PyDMLabel[alarmSeverity="1"] {{ background: #ffd92e; }}
#page PyDMLabel[alarmSeverity="2"] {{ background: #d91e18; color: white; }}
#page PyDMLabel[alarmSeverity="3"] {{ background: #f0d5f0; color: #8a1a8a; }}
#page PyDMLabel[alarmSeverity="4"] {{ background: white; color: #8a1a8a; border: 1px dashed #8a1a8a; }}
#page QPushButton {{ background: #e9ebee; border: 1px solid #8b9199; border-radius: 3px; padding: 2px; }}
#page QPushButton:checked, #page QPushButton:pressed {{ background: #3c444e; color: white; }}
#page QPushButton:disabled {{ background: {w.BACKGROUND}; color: #8b9199; }}
"""
_HIDDEN_WHILE_GOOD = """
* { font-size: 18px; font-weight: bold; }
*[alarmSeverity="0"], *[alarmSeverity="1"], *[alarmSeverity="2"] {
    background: transparent; color: transparent;
}
"""


class _Typed(NamedTuple):
    """A property whose type in the file does not follow from its Python type."""

    tag: str
    content: object


def ui_file(display: w.Display) -> str:
    width, height = display.size
    root = Element("ui", version="4.0")
    add(root, "class", "Form")
    window = {"geometry": _rect(w.Box(0, 0, width + 20, min(height, 800))), "windowTitle": display.title}
    form = _widget(root, "QWidget", "Form", window | {"styleSheet": _STYLE})
    layout = add(form, "layout", name="frame", **{"class": "QVBoxLayout"})
    _properties(layout, {f"{side}Margin": 0 for side in ("left", "top", "right", "bottom")})
    plain = {"frameShape": _Typed("enum", "QFrame::NoFrame"), "widgetResizable": True}
    scroll = _widget(add(layout, "item"), "QScrollArea", "scroll", plain)
    page = _widget(
        scroll, "QWidget", "page", {"minimumSize": _Typed("size", {"width": width, "height": height})}
    )
    for number, widget in enumerate(display.widgets):
        kind, properties = _describe(widget)
        _widget(page, kind, f"{type(widget).__name__}{number}", {"geometry": _rect(widget.box)} | properties)
    declarations = add(root, "customwidgets")
    for name, (module, base) in _CLASSES.items():
        add(
            declarations, "customwidget", {"class": name, "extends": base, "header": f"pydm.widgets.{module}"}
        )
    return document(root)


def _describe(widget: w.Widget) -> tuple[str, dict[str, Any]]:
    match widget:
        case w.Label():
            look = _text_look(widget, f"color: {widget.colour};")
            return "QLabel", look | {"textFormat": _Typed("enum", "Qt::PlainText"), "text": widget.text}
        case w.Readout():
            text = {"displayFormat": _Typed("enum", "PyDMLabel::String"), "wordWrap": True}
            look = _text_look(widget) | (text if widget.is_text else {"showUnits": True})
            return "PyDMLabel", look | {"disconnectedText": "no link"} | _channel(widget.pv)
        case w.Listing():
            lines = {"displayFormat": _Typed("enum", "PyDMLabel::String"), "wordWrap": True}
            top = {"alignment": _Typed("set", "Qt::AlignLeft|Qt::AlignTop"), "disconnectedText": "no link"}
            return "PyDMLabel", lines | top | _channel(widget.pv)
        case w.StaleSign():
            sign = {"displayLabelText": True, "text": "NO LIVE DATA", "styleSheet": _HIDDEN_WHILE_GOOD}
            return "PyDMLabel", sign | {"alignment": _alignment("centre")} | _channel(widget.pv)
        case w.Entry():
            return "PyDMLineEdit", {"alignment": _alignment("right"), "showUnits": True} | _channel(widget.pv)
        case w.Choice():
            row = {f"margin{side}": 0 for side in ("Left", "Top", "Right", "Bottom")}
            across = {"orientation": _Typed("enum", "Qt::Horizontal")}
            height = {"styleSheet": f"QPushButton {{ min-height: {widget.box.height - BUTTON_FRAME}px; }}"}
            return "PyDMEnumButton", across | row | height | _channel(widget.pv)
        case w.Command():
            question = {"showConfirmDialog": True, "confirmMessage": widget.confirm} if widget.confirm else {}
            press = {"text": widget.text, "pressValue": str(widget.value)}
            return "PyDMPushButton", press | question | _channel(widget.pv)
        case w.Link():
            target = {"filenames": [f"{widget.page}.ui"], "openInNewWindow": True, "showIcon": False}
            return "PyDMRelatedDisplayButton", {"text": widget.text} | target
        case w.Plot():
            low, high = map(float, widget.x.span or (0, 1))
            # In this order: a range is ignored while autoRangeX is on.
            span = {"autoRangeX": False, "minXRange": low, "maxXRange": high} if widget.x.span else {}
            return "PyDMWaveformPlot", _plot(widget) | {"xLabels": [widget.x.title]} | span
        case w.StripChart():
            timing = {"updateInterval": STRIP_INTERVAL, "timeSpan": float(widget.seconds)}
            mode = {"updateMode": _Typed("enum", "PyDMTimePlot::AtFixedRate")}
            size = {"bufferSize": int(widget.seconds / STRIP_INTERVAL)}
            return "PyDMTimePlot", _plot(widget) | mode | timing | size
        case _:
            assert_never(widget)


def _plot(plot: w.Plot | w.StripChart) -> dict[str, Any]:
    low, high = map(math.log10 if plot.y.log else float, plot.y.span or (1, 10))
    axis = {"name": "y", "orientation": "left", "label": plot.y.title, "minRange": low, "maxRange": high}
    return {
        "backgroundColor": _Typed("color", channels(w.PANEL)),
        "axisColor": _Typed("color", channels(w.INK)),
        "maxRedrawRate": REDRAWS_PER_SECOND,
        "yAxes": [json.dumps(axis | {"autoRange": plot.y.span is None, "logMode": plot.y.log})],
        "curves": [json.dumps(_curve(curve)) for curve in plot.curves],
    }


def _curve(curve: w.Curve) -> dict[str, Any]:
    look = {"name": curve.name, "color": curve.colour, "yAxisName": "y", "lineWidth": curve.width}
    look |= {"lineStyle": 0 if curve.dots else 2 if curve.dashed else 1}  # Qt's NoPen, DashLine and SolidLine
    look |= {"symbol": "o" if curve.dots else None, "symbolSize": curve.dots}
    if curve.x is None:
        return look | {"channel": f"ca://{curve.y}"}
    return look | {"x_channel": f"ca://{curve.x}", "y_channel": f"ca://{curve.y}"}


def _channel(pv: str) -> dict[str, Any]:
    return {"toolTip": pv.replace("<", "&lt;"), "channel": f"ca://{pv}"}


def _text_look(widget: w.Label | w.Readout, more: str = "") -> dict[str, Any]:
    font = f"font-size: {widget.size}px; font-weight: {'bold' if widget.bold else 'normal'}; {more}"
    return {"styleSheet": font.strip(), "alignment": _alignment(widget.align)}


def _alignment(align: w.Align) -> _Typed:
    return _Typed("set", f"{_ALIGNMENTS[align]}|Qt::AlignVCenter")


def _rect(box: w.Box) -> _Typed:
    return _Typed("rect", box._asdict())


def _widget(parent: Element, kind: str, name: str, properties: dict[str, Any]) -> Element:
    element = add(parent, "widget", name=name, **{"class": kind})
    _properties(element, properties)
    return element


def _properties(element: Element, properties: dict[str, Any]) -> None:
    for name, value in properties.items():
        # stdset="0" sets it with setProperty: most PyDM properties have no setter of the usual name.
        by_name = element.get("class") in _CLASSES and name not in ("geometry", "styleSheet", "alignment")
        holder = add(element, "property", name=name, **({"stdset": 0} if by_name else {}))
        if isinstance(value, _Typed):
            add(holder, *value)
        elif isinstance(value, list):
            strings = add(holder, "stringlist", notr=True)
            for item in value:
                add(strings, "string", item)
        elif isinstance(value, str):
            add(holder, "string", value, notr=True)
        else:
            add(holder, {bool: "bool", int: "number", float: "double"}[type(value)], value)
