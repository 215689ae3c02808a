"""Opens displays in the real PyDM, and answers questions about them: one JSON line in, one out.

Run as a program by `test_screens.py`, because Qt and libca cannot be unloaded from a process.
"""

import json
import sys
from pathlib import Path

from pydm import PyDMApplication
from pydm.data_plugins import plugin_for_address
from pydm.display import ScreenTarget, load_file
from pydm.widgets import PyDMEnumButton, PyDMLabel, PyDMLineEdit, PyDMWaveformPlot
from pydm.widgets.base import PyDMWidget
from pydm.widgets.baseplot import BasePlot
from qtpy.QtCore import QSocketNotifier, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QLabel, QMessageBox, QWidget

app = PyDMApplication(use_main_window=False, command_line_args=[])
pages = {Path(path).stem: load_file(path, target=ScreenTarget.DIALOG) for path in sys.argv[1:]}


def widgets(kind):
    return [one for page in pages.values() for one in page.findChildren(QWidget) if isinstance(one, kind)]


def connections():
    named = [one for widget in widgets((PyDMWidget, BasePlot)) for one in widget.channels() or () if one]
    found = plugin_for_address("ca://").connections
    addresses = {channel.address.removeprefix("ca://") for channel in named}
    return {address: address in found and bool(found[address].pv.connected) for address in addresses}


def curves():
    """How many different points each curve holds."""
    data = {curve.name(): curve.getData() for plot in widgets(BasePlot) for curve in plot._curves}
    return {name: 0 if x is None else len(set(zip(x, y, strict=True))) for name, (x, y) in data.items()}


def z_range():
    return pages["overview"].findChild(PyDMWaveformPlot).plotItem.viewRange()[0]


def text(pv):
    return next(label.text() for label in widgets(PyDMLabel) if label.channel == f"ca://{pv}")


def captions():
    return [label.text() for label in widgets(QLabel)]


def clipped():
    texts = [one for one in widgets((QLabel, QAbstractButton)) if not one.property("wordWrap")]
    texts = [one for one in texts if one.text() != "Item ..."]  # PyDM's own, in an unconnected choice
    return [one.text() for one in texts if one.fontMetrics().horizontalAdvance(one.text()) > one.width()]


def click(caption, answer=None):
    """`answer` is the button to press in the question that the click brings up."""
    if answer:
        QTimer.singleShot(0, lambda: app.activeModalWidget().button(getattr(QMessageBox, answer)).click())
    button = next(button for button in widgets(QAbstractButton) if button.text() == caption)
    QTest.mouseClick(button, Qt.LeftButton)


def enter(pv, text):
    field = next(field for field in widgets(PyDMLineEdit) if field.channel == f"ca://{pv}")
    field.setText(text)
    QTest.keyClick(field, Qt.Key_Return)


def choose(pv, caption):
    row = next(row for row in widgets(PyDMEnumButton) if row.channel == f"ca://{pv}")
    button = next(button for button in row.findChildren(QAbstractButton) if button.text() == caption)
    QTest.mouseClick(button, Qt.LeftButton)


def save_picture(page, path):
    return pages[page].findChild(QWidget, "page").grab().save(path)


def reply():
    if not (line := sys.stdin.readline()):
        app.quit()
        return
    question, *arguments = json.loads(line)
    try:
        print(json.dumps({"answer": globals()[question](*arguments)}), flush=True)
    except Exception as error:
        print(json.dumps({"error": repr(error)}), flush=True)


notifier = QSocketNotifier(sys.stdin.fileno(), QSocketNotifier.Read)
notifier.activated.connect(reply)
app.exec()
