"""`beamwarden report RUN_FILE`."""

import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from daemon_helpers import logged_event, take_control, wait_for_writes
from restless import jumping_source

from beamwarden.config import load_config
from beamwarden.controller.cli import main
from beamwarden.controller.runlog.store import Store

NAME = '<script>alert("x")</script> & $^$'


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.rows, self.text = set(), [], [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.lasttag == "td" and data.strip():
            self.rows[-1].append(data)


def report(source, out, capsys):
    assert main(["report", str(source), "--out", str(out)]) == 0
    return Parsed(capsys.readouterr().out.strip())


def test_the_page_tells_a_real_run_after_a_crash(lab, capsys):
    config = lab.config(f"line: {{name: '{NAME}'}}")
    lab.start_ioc("--rate", 30, *jumping_source(lab))
    first = lab.get("SIM:QUADS:SP")
    daemon = lab.start_daemon("--config", config)
    take_control(lab)
    lab.put("SIM:Q06:DZ", 0.15)
    reason = logged_event(lab, "switch", "to ES").text
    wait_for_writes(lab, 10)
    lab.put("BW:MODE", "MONITOR")
    logged_event(lab, "state", "MONITOR")
    lab.put("BW:ACK", 1)
    logged_event(lab, "command", "ACK")
    last = lab.get("SIM:QUADS:SP")
    daemon.kill()
    daemon.wait()

    page = report(lab.state_dir / "run.sqlite", lab.folder / "report", capsys)
    assert "script" not in page.tags
    assert f"beamwarden run: {NAME}" in page.text
    assert len(page.sources) >= 3  # timeline, profiles, changes
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)
    assert any(row[-3:] == ["AUTO", "ES", reason] for row in page.rows)
    before, after = map(int, re.search(rf"Frames (\d+) and (\d+): {re.escape(reason)}", page.text).groups())
    assert before < logged_event(lab, "switch", "to ES").count < after
    changes = [float(row[3]) for row in page.rows if len(row) == 4 and re.fullmatch(r"Q\d\d", row[0])]
    np.testing.assert_allclose(changes, last - first, atol=1e-4)


@pytest.mark.parametrize("events", [[], [(1.7e9, None, "start", "MONITOR", "HOLD", 1, "<i>", None)]])
def test_a_log_without_frames_still_gives_a_page(events, tmp_path, capsys):
    store = Store(tmp_path / "run.sqlite", load_config())
    store.add("events", list(events))
    store.close()
    page = report(tmp_path, tmp_path / "report", capsys)
    assert ("never saw the setpoints" if events else "This log is empty") in page.text
    assert "i" not in page.tags


@pytest.mark.parametrize(
    ("name", "cause"),
    [("missing", "no such model folder"), (".", "holds neither"), ("notes", "not a run log")],
)
def test_another_source_is_refused_and_nothing_is_made(name, cause, tmp_path, capsys):
    (tmp_path / "notes").write_text("not a database, " * 20)
    assert main(["report", str(tmp_path / name), "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
