"""The commands and goals of docs/your-line.md, as the page has them."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from daemon_helpers import TUNING, wait_until_it_rests

from beamwarden.config import InputError, load_config
from beamwarden.controller.cli import main
from beamwarden.models.beamline import Beamline
from beamwarden.models.reward import reward

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "your-line.md").read_text()
OFFLINE, SERVERS, (FAULT,) = (
    [shlex.split(line) for line in block.splitlines()] for block in re.findall(r"```sh\n(.*?)```", PAGE, re.S)
)


@pytest.fixture
def config(lab, monkeypatch):
    """Its path, after the page's first command."""
    (lab.folder / "docs").symlink_to(DOCS)
    monkeypatch.chdir(lab.folder)
    assert main(OFFLINE[0][1:]) == 0
    return Path("arc/beamwarden.yaml")


def test_the_page_leads_from_a_table_to_a_closed_loop(lab, config):
    scenario = config.with_name("scenario.yaml")  # played ten times as fast, after the briefest training
    scenario.write_text(re.sub(r"\b(\d+)00\b", r"\g<1>0", scenario.read_text()))
    briefly = {"train": ["--preset", "smoke"], "compare": ["--scenario", str(scenario)]}
    for _, command, *words in OFFLINE[1:]:
        assert main([command, *words, *briefly.get(command, [])]) == 0

    runs = json.loads(Path("arc/comparison/comparison.json").read_text())["runs"]
    lost = {run["controller"]: 1 - run["mean_reward"] for run in runs}
    assert lost["hybrid"] < 0.3 * lost["hold"]
    assert Path("arc/optics.png").read_bytes().startswith(b"\x89PNG")

    lab.start_ioc(*SERVERS[0][1:], "--rate", 50)
    lab.start_daemon(*SERVERS[1][2:])
    lab.wait_for("BW:STATE", lambda state: state in TUNING)
    wait_until_it_rests(lab)
    assert lab.run(*FAULT).returncode == 0
    needed = load_config(config).line.references[-1] / 0.8
    lab.wait_for("SIM:QD_60:SP", pytest.approx(needed, rel=0.03))
    lab.wait_for("BW:REWARD", lambda value: value > 0.95)

    screens = "".join(path.read_text() for path in Path("arc/screens").glob("*.bob"))
    assert ">QD.60<" in screens
    for name in set(re.findall(r"(?:SIM|BW):[\w.]*QD.[26]0:[\w:]+", screens)):
        assert "." not in name
        lab.read(name)


def test_each_goal_on_the_page_can_be_tuned_for(lab, config, monkeypatch):
    example = DOCS / "examples" / "aspect_goal"
    groups = tomllib.loads((example / "pyproject.toml").read_text())["project"]["entry-points"]
    installed = lab.folder / "aspect_goal-1.dist-info"  # what pip would leave
    installed.mkdir()
    (installed / "METADATA").write_text("Name: aspect-goal\nVersion: 1\n")
    ((group, entries),) = groups.items()
    (installed / "entry_points.txt").write_text(
        f"[{group}]\naspect = {entries['aspect']}\nbroken = math:sqrt\n"
    )
    monkeypatch.syspath_prepend(lab.folder)
    monkeypatch.syspath_prepend(example)

    imported = config.read_text()

    def state(goal):
        config.write_text(re.sub(r"(?m)^goal:.*\n(  .*\n)+", f"goal: {goal}\n", imported))
        return load_config(config)

    goals = re.findall(r"\{kind: (?:twiss|spot|aspect).*\}", PAGE + (DOCS / "extending.md").read_text())
    assert len(goals) == 3
    for goal in goals:
        before = state(goal)
        assert main(["tune", "--config", str(config), "--write"]) == 0
        after = load_config(config)
        assert reward(Beamline(before.line).solve(), before) < 0.9
        assert reward(Beamline(after.line).solve(), after) > 0.98

    with pytest.raises(InputError, match="the goal 'broken' does not work"):
        reward(Beamline(after.line).solve(), state("{kind: broken}"))
