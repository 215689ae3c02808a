import codecs
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beamwarden.config import InputError, load_config
from beamwarden.config.schema import DEFAULT_FILE, EXAMPLE_FILES

CLEAN = """\
# Réglages
limits:
  step: 0.001
  magnets:
    Q08: {locked: true}
    Q09: {locked: false}
supervisor: {rule: paper}
line: {points: 2000}
"""
ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}]\n" for i in range(1, 12))


@pytest.fixture
def load(tmp_path):
    def load_content(content):
        (tmp_path / "site.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(tmp_path / "site.yaml")

    return load_content


def test_a_file_changes_only_the_keys_that_it_gives(load):
    config, default = load(CLEAN), load_config()
    assert (config.limits.step, config.supervisor.rule, config.line.points) == (0.001, "paper", 2000)
    assert [magnet.locked for magnet in config.magnet_limits()] == [i == 7 for i in range(22)]
    assert (config.limits.window, config.line.magnets) == (default.limits.window, default.line.magnets)
    assert load("limits:\n  # step: 1\n") == default


def test_another_line_inherits_nothing_of_the_default_line(load):
    with pytest.raises(InputError, match=r"line\.particle: is missing"):
        load("line: {magnets: [{name: A, entrance: 0, length: 0.1}]}")
    assert load_config(EXAMPLE_FILES["proton"]).line.bends == []


def test_a_model_path_is_relative_to_the_file(load, tmp_path):
    assert load("controller: {model: mine}").controller.model == tmp_path / "mine"


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
        ),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("Réglages", "“Réglages” … step: 1").encode("cp1252"),
        CLEAN.replace("Réglages", "pasted\u2028text"),
        CLEAN.replace("Réglages", "束流调试").encode("gbk"),
        CLEAN.replace("  ", "\u00a0\u00a0").encode("latin-1"),
        CLEAN.replace("step", "\u200bstep").replace("0.001", "0.001\u200b"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n") + "\x1a",
        CLEAN.replace("  ", "\u00a0\u00a0"),
        CLEAN.replace("0.001", "1e-3").replace("2000", "2e3"),
        CLEAN.replace("0.001", "'.001'").replace("2000", "02000"),
        CLEAN.replace("true", "ON").replace("false", "OFF"),
        CLEAN.upper(),
        CLEAN.lower(),
        f"---\n{CLEAN}...\n",
        CLEAN.replace("Q08: {", "Q08: &fixed {").replace("Q09: {", "Q09: {<<: *fixed, "),
    ],
    ids=lambda content: ascii(content)[:12],
)
def test_files_as_people_save_them_read_like_clean_ones(load, content):
    assert load(content) == load(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", ":1: the file is empty"),
        ("- 1", ":1: expected lines of the form 'key: value'"),
        ("limits:\n\tstep: 1", "indent with spaces"),
        ("limits:\n  stepp: 1", ":2: limits.stepp: unknown key; did you mean 'step'?"),
        ("limits:\n  step: 1\n  STEP: 2", ":3: 'STEP' is repeated; merge it with that on line 2"),
        ("limits:\n  step: 0,1", ":2: limits.step: should be a valid number"),
        ("limits: {step: 0,1}", ":1: limits.1: a comma ends a value here"),
        ("line:\n  length: 12 m", ":2: line.length: should be a valid number, without units"),
        ("es:\n  patience: 2.000", ":2: es.patience: 2.000 is ambiguous; write 2 or 2000"),
        ("machine:\n  prefix: LINAC:\n", ":2: not valid YAML: put quotes round a value that ends in"),
        ("machine:\n  setpoints:\n    pv: {name}:SP", ":3: not valid YAML: put quotes round a value with"),
        ("machine:\n  frame: BEAM FRAME", ":2: machine.frame: should be ASCII without spaces"),
        ("line:\n  magnets: [{name: LEBT Q1}]", ":2: line.magnets[0].name: 'LEBT Q1' should be a letter"),
        ("limits:\n  step: nan", ":2: limits.step: should be a finite number"),
        ("limits:\n  step:", ":2: limits.step: has no value"),
        ("limits:\n  magnets:\n    Q5: {locked: true}", ":3: limits.magnets.q5: this line has no magnet"),
        ("limits:\n  magnets:\n    Q05: {low: 5, high: 4}", ":3: limits.magnets.q05: the window 5 to 4"),
        ("line:\n  points: 4e9", ":2: line.points: should be less than or equal to 100000"),
        ("line:\n  supplies: [{name: PS1}]", ":2: line.supplies[0]: no magnet has `supply: PS1`"),
        ("line:\n  supplies: [{name: PS1, reference: -1, low: 0}]", "is below the supply's low, 0"),
        ("line:\n  monitors: [{name: M.1, z: 1}, {name: m_1, z: 2}]", "the name 'm_1' is already taken"),
        ("line:\n  pipe_radius: 25.4", ":2: line.pipe_radius:"),
        ("line:\n  length: 5", "Q11 ends beyond"),
        ("line:\n  name: “mine”", ":2: “mine” has typographic quotes"),
        ("line:\n  name: Jülich".encode("latin-1"), ":2: cannot tell the encoding"),
        ("version: 2\nnovelty: 1", ":1: format version 2 is newer"),
        ("line: !!python/object/apply:os.getcwd []", "is not supported"),
        (b"\x89PNG\r\n\x1a\n\0", "is this a text file?"),
        (CLEAN.encode("utf-16")[:-1], "damaged utf-16"),
        (ALIAS_BOMB, "expands to over 50000 values"),
        ("a: &a [*a]", "check the aliases"),
        ("a: " + "[" * 30, "nested deeper than 20 levels"),
        ("a: " + "[" * 100_000, "nest"),  # libyaml may object first, in its own words
        (f"```yaml\n{CLEAN}```", "remove the lines of ```"),
        ("line:\n  particle: {rest_energy_mev: 938e6}", ":2: line.particle.rest_energy_mev:"),
        ("line:\n  particle: {charge: 1.6e-19}", ":2: line.particle.charge: counts elementary charges"),
        ("#" * 300_000, "larger than the limit of 256 KiB"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_bad_file_fails_with_file_line_and_cause(load, tmp_path, content, message):
    with pytest.raises(InputError) as raised:
        load(content)
    assert str(raised.value).startswith(f"{tmp_path / 'site.yaml'}:")
    assert message in str(raised.value)


def test_a_stray_byte_in_a_comment_leaves_utf8_values_alone(load):
    assert load(b"# caf\xe9\n" + "line: {name: Jülich}".encode()).line.name == "Jülich"


def test_every_problem_is_listed_at_once(load):
    with pytest.raises(InputError, match=r"(?s):1: noise\.size.*:2: limits\.step"):
        load("noise: {size: -1}\nlimits: {step: 0}")


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path in (tmp_path / "absent.yaml", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            load_config(path)


@settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.floats(0, 1),
    st.integers(0, 30),
    st.binary(max_size=4) | st.text("{}[]:,-&*!?'~ \n0e.").map(str.encode),
)
def test_a_damaged_file_loads_or_raises_input_error_and_nothing_else(load, where, removed, added):
    raw = DEFAULT_FILE.read_bytes()
    cut = int(where * len(raw))
    with suppress(InputError):
        assert load(raw[:cut] + added + raw[cut + removed :]).line.magnets
