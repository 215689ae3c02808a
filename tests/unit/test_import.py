"""`beamwarden import` and `beamwarden optics`, on a made-up line in each format."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import InputError, load_config, load_scenario
from beamwarden.config.lattices import rpn
from beamwarden.config.lattices.conversion import Choices
from beamwarden.config.lattices.formats import read_lattice
from beamwarden.controller.cli import main
from beamwarden.models.beamline import Beamline
from beamwarden.models.nominal.coverage import monitor_advice
from beamwarden.models.nominal.importing import import_lattice
from beamwarden.models.reward import reward

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
TABLE = (EXAMPLES / "arc.tfs").read_text()
MADX = (EXAMPLES / "arc.madx").read_text()
ELEGANT = """\
! The same line as arc.madx
% 0.42 sto kqf
"QF.10": QUAD, L=0.6, K1=0.38
"QD.20": KQUAD, L="1.2 2 /", K1=-0.45
"QF.30": "QF.10", K1=kqf
QD.60: quadrupole, L=0.6, &
  K1=-0.51  ! the last
BH: CSBEND, L=1.5, ANGLE=0.12, E1=0.03, E2=0.06, K1=0.02, HGAP=0.03
BV: RBEN, L=1, ANGLE=-0.05, TILT="pi 2 /"
D: DRIF, L=0.1
DH: DRIF, L=1.45
DV: DRIF, L="1.7 0.0000520871 -"
SCREEN: MARK
BACK: LINE=(DH, BH, DH)
ARC: LINE=(17*D, "QF.10", 44*D, QD.20, -BACK, QF.30, 2*(22*D), QD.20, DV, BV, DV, QF.30, &
  44*D, QD.60, 47*D, SCREEN)
"""
SPEED = 2.142 / np.hypot(2.142, 0.938272088)
BEAM = {
    "mass_mev": 938.272088,
    "charge": 1,
    "momentum_gev": 2.142,
    "emittance_x": 1.2e-6,
    "emittance_y": 0.8e-6,
    "momentum_spread": 1e-3 / SPEED**2,
    "betx": 11,
    "alfx": -1.4,
    "bety": 6,
    "alfy": 0.8,
    "dx": 0.3 * SPEED,
}
FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in BEAM.items()]


def table_cells():
    lines = TABLE.splitlines()
    columns = next(line for line in lines if line.startswith("*")).split()[1:]
    return [dict(zip(columns, line.split(), strict=True)) for line in lines if line.startswith(' "')]


def table_with(columns, rows=None):
    head = [line for line in TABLE.splitlines() if line.startswith("@")]
    body = [" ".join(row.get(column, "0") for column in columns) for row in rows or table_cells()]
    return "\n".join([*head, "* " + " ".join(columns), "$" + " %le" * len(columns), *body, ""])


def sizes_of_madx(row):
    """Its dispersion is by dE/pc, and its SIGE is dE/E."""
    planes = (("BETX", 1.2e-6, "DX"), ("BETY", 0.8e-6, "DY"))
    return [np.hypot((float(row[b]) * e) ** 0.5, float(row[d]) * 1e-3 / SPEED) for b, e, d in planes]


@pytest.fixture
def run(tmp_path, capsys):
    """Imports a text, and gives the config, or None, and all that was printed on one line."""

    def run(content, *flags):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        (folder / "lattice").write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["import", str(folder / "lattice"), "--out", str(folder / "out"), *flags])
        said = " ".join("".join(capsys.readouterr()).split())
        assert (status, (folder / "out").exists()) in ((0, True), (2, False))
        run.config = folder / "out" / "beamwarden.yaml"
        return (None if status else load_config(run.config)), said

    return run


@pytest.mark.parametrize(
    ("text", "flags", "supplies"),
    [
        (TABLE, [], ["QF.10", "PS.QD.20", "PS.QF.30", "QD.60"]),
        (MADX, [], ["QF.10", "KQD.ARC", "KQF.ARC", "QD.60"]),
        (ELEGANT, FLAGS, ["QF.10", "PS.QD.20", "PS.QF.30", "QD.60"]),
    ],
    ids=["table", "madx", "elegant"],
)
def test_each_format_gives_the_sizes_of_madx(run, capsys, text, flags, supplies):
    config, _ = run(text, *flags)
    assert config.line.names == supplies
    assert main(["optics", "--config", str(run.config), "--json"]) == 0
    optics = json.loads(capsys.readouterr().out)
    rows = {row["NAME"].strip('"'): row for row in table_cells()}
    assert optics["names"] == [*config.line.monitor_names, "end"]
    for name, _, *sizes in zip(*optics.values(), strict=True):
        assert sizes == pytest.approx(sizes_of_madx(rows.get(name, rows["ARC$END"])), rel=1e-5)


def test_the_config_and_scenario_suit_the_line(run):
    config, said = run(TABLE)
    beamline = Beamline(config.line)
    assert config.line.monitor_names == [f"BTV.{n}" for n in (15, 27, 37, 47, 55, 65, 70)]
    assert beamline.aperture(np.array([2, 9.5])).T.tolist() == [[0.05, 0.05], [0.07, 0.03]]
    assert "by up to 0.000 %" in said
    assert reward(beamline.solve(), config) == pytest.approx(1)
    for reference, (low, high) in zip(beamline.reference, config.windows(), strict=True):
        assert low < reference / 0.8 < high
        assert low * high > 0

    ramp = load_scenario(run.config.with_name("scenario.yaml"), config.line).ramps[0]
    gains = np.where(np.array(config.line.names) == ramp.target.removesuffix(".gain"), 0.8, 1)
    assert reward(beamline.solve(gains * beamline.reference), config) < 0.8
    assert yaml.safe_load(run.config.read_text())["noise"] == config.noise.model_dump()


def test_derived_defaults_scale_with_the_line(run, capsys):
    config, _ = run(TABLE)
    finer, _ = run(TABLE, "--momentum-gev=21.42", "--emittance-x=1.2e-8", "--emittance-y=0.8e-8")
    assert finer.limits.window == pytest.approx(10 * config.limits.window, rel=0.05)
    assert finer.noise.size < config.noise.size / 3
    assert main(["optics", "--config", str(run.config), "--defaults"]) == 0
    assert capsys.readouterr().out in run.config.read_text()


def test_a_table_may_be_saved_in_other_ways(run):
    line = run(TABLE)[0].line
    columns = list(table_cells()[0])
    for saved in (
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace(" ", "\t").encode("utf-16"),
        table_with(columns[::-1]),
        table_with([column for column in columns if column != "L"]),
    ):
        assert Beamline(run(saved)[0].line).solve() == pytest.approx(Beamline(line).solve(), abs=1e-9)


def test_few_columns_are_enough_and_what_they_hide_is_named(run):
    config, said = run(table_with(["S", "NAME", "K1L", "L"]))
    assert "give --betx, --alfx, --bety, --alfy" in said
    config, said = run(table_with(["S", "NAME", "K1L", "L", "KEYWORD", "BETX", "BETY", "ALFX", "ALFY"]))
    assert len(config.line.magnets) == 6
    assert re.search(r"Left out: BH.25 \(SBEND\).*Warning: our rms sizes differ", said)


def test_flags_overrule_what_was_found(run):
    flags = "--supply ALL=q?.[12]0 --separate-supplies --monitors BPM*,btv.70 --read-monitors"
    config, _ = run(TABLE, *flags.split(), "--pipe-radius=0.04", "--particle=H-", "--current=0.01")
    line = config.line
    assert line.names == ["ALL", "QF.30", "QD.40", "QF.50", "QD.60"]
    assert line.magnets[1].factor == pytest.approx(-0.45 / 0.38)
    assert line.references[0] == pytest.approx(-0.38 * 2.142 / 0.299792458)
    assert (line.monitor_names, line.apertures, line.source.current) == (["BPM.35", "BTV.70"], [], 0.01)
    assert config.machine.monitors


def test_the_advised_monitors_are_enough(run):
    config, said = run(TABLE, "--monitors", "BTV.15")
    places = re.search(r"too few monitors.* near z = ([\d., ]+) m; that would be enough", said)[1].split(", ")
    more = [config.line.monitors[0].model_copy(update={"z": float(z)}) for z in places]
    line = config.line.model_copy(update={"monitors": config.line.monitors + more})
    assert monitor_advice(config.model_copy(update={"line": line})) == []


@pytest.mark.parametrize(
    "element", ["solenoid, l=0.5, ks=0.3", "quadrupole, l=0.5, k1s=0.1", "srotation, angle=0.3"]
)
def test_the_error_of_an_omission_is_that_which_madx_finds(run, tmp_path, element):
    from cpymad.madx import Madx

    text = MADX.replace("bpm.35: monitor", f"odd: {element}")
    config, said = run(text)
    with Madx(stdout=False, cwd=tmp_path) as madx:
        madx.input(text.replace("sige=1e-3", "sige=1e-9").replace("twiss, betx", "twiss, ripken, betx"))
        table = madx.table.twiss
        betatron = [
            table.beta11 * 1.2e-6 + table.beta12 * 0.8e-6,
            table.beta21 * 1.2e-6 + table.beta22 * 0.8e-6,
        ]
        theirs = np.sqrt(betatron + (np.array([table.dx, table.dy]) * 1e-3 / SPEED) ** 2)
        beamline = Beamline(config.line)
        ours = beamline.sample(beamline.nominal_case[None], np.array(table.s))[0, :2] / 2

    stated = float(re.search(r"Left out: ODD \(.*?\): rms sizes are off by up to ([\d.]+) %", said)[1])
    assert stated == pytest.approx(100 * np.abs(ours / theirs - 1).max(), rel=0.05)


def test_cavities_thin_lenses_and_unknown_elements_of_elegant(run):
    more = """\
        BUNCH: RFCA, VOLT=1e6, FREQ=2e8, PHASE=0
        BOOST: RFCA, VOLT=2e8, PHASE=90
        OFF: SOLE, KS=0
        MAP: MATR, FILENAME="a, b"
        THIN: MULT, KNL=0.05
        PIPE: MAXAMP, X_MAX=0.06, Y_MAX=0.04
        ALL: LINE=(PIPE, BUNCH, BOOST, OFF, D, THIN, MAP, ARC)
    """
    config, said = run(ELEGANT + more, *FLAGS)
    line = config.line
    assert [buncher.voltage for buncher in line.bunchers] == [1e6]
    assert line.references[0] * line.magnets[0].length / line.particle.rigidity == pytest.approx(0.05)
    assert [(one.start, one.end, one.y) for one in line.apertures] == [(0, line.length, 0.04)]
    assert re.search(r"BOOST \(cavity.* off by up to [1-9].*MAP \(MATR\)", said)
    assert "1 SOLENOID" in said


def test_madx_follows_calls_and_leaves_the_folder_alone(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "Arc line.seq").write_text(MADX + "stop;", "utf-16")
    (tmp_path / "job").write_text('call, file="parts/Arc line.seq";\nkqf.arc = 0.4;')
    lattice = read_lattice([tmp_path / "job"])
    assert [one.k1l for one in lattice.elements if one.circuit == "KQF.ARC"] == pytest.approx([0.24, 0.24])
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["Arc line.seq", "job", "parts"]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", [], "the file is empty"),
        (b"\x89PNG\r\n\x1a\n\0", [], "is this a text file?"),
        (b"\x1f\x8b\x08", [], "unpack it first"),
        (b"! x\n" * 5_000_000, [], "larger than the limit"),
        ("<ess>\n<a b='1'/>;\n</ess>", [], "is not a MAD-X twiss table"),
        (TABLE[:-60], [], "is the file cut short?"),
        (TABLE[: TABLE.index(' "QD.60')], [], "the table is cut short"),
        (TABLE[:400], [], "has no rows"),
        (TABLE + TABLE, [], "a second table"),
        (TABLE.replace(" 0.228 ", " 0,228 "), [], "K1L should be a number, not 0,228"),
        (TABLE.replace(" K1L ", " K2L "), [], "no K1L column"),
        (TABLE.replace('"QUADRUPOLE" 2.3 ', '"QUADRUPOLE" 2 '), [], "QF.10 overlaps the row before"),
        (TABLE.replace("QUADRUPOLE", "DRIFT"), [], "nothing to tune"),
        (TABLE.replace("%le 1.2e-06", "%le 1"), [], "give --emittance-x"),
        (TABLE, ["--current=62.5"], "--current is 62.5, but should lie between 0 and 2"),
        (TABLE, ["--monitors=WS*"], "no element matches 'WS*'"),
        (MADX[:700], [], "cut short"),
        (MADX.replace("qf.10: quad", "qf.10: quod"), [], "MAD-X stopped"),
        (MADX, ["--line=ark"], "choose with --line from arc"),
        (ELEGANT, [], "give --momentum-gev (or --energy-gev or --kinetic-mev), --emittance-x"),
        (ELEGANT[:-20], [], "cut short"),
        (ELEGANT + "B: LINE=(D)", [], "choose with --line from B, ARC, BACK"),
        (ELEGANT + "B: LINE=(ARC, B)\nUSE, B", [], "does one hold itself?"),
        (ELEGANT + "B: LINE=(9999*(9999*ARC))", [], "expands to over"),
        (ELEGANT.replace("1.2 2 /", "1.2 0 /"), [], "lattice:4: L=1.2 0 /: float division by zero"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_file_is_refused_with_its_cause(run, content, flags, message):
    config, said = run(content, *flags)
    assert config is None
    assert message in said


def test_import_overwrites_nothing(tmp_path):
    (tmp_path / "scenario.yaml").write_text("mine")
    assert main(["import", str(EXAMPLES / "arc.tfs"), "--out", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


SCRAPS = [*"\"'(),*-:=&!%@$ \n09", "", "1e99", "1e9", "1e-300", "nan", "-0", "LINE", "ARC", "sto", "²"]


@pytest.mark.filterwarnings("error")
@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.sampled_from([TABLE, ELEGANT]), st.data())
def test_a_damaged_file_is_imported_or_refused_but_never_crashes(tmp_path_factory, text, data):
    words = re.findall(r"[\w.]+|\W", text)
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(st.sampled_from(SCRAPS))
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text("".join(words), "utf-8")
    try:
        assert "supplies:" in import_lattice(read_lattice([path]), BEAM, Choices()).config
    except InputError as error:
        assert len(str(error)) < 1500


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(["0", "-2", "1e300", "x", "sto", "swap", "+", "/", "pow", "sqrt", "exp", "ln"]))
)
def test_an_expression_gives_a_finite_number_or_a_value_error(words):
    try:
        value = rpn.evaluate(" ".join(words), {})
    except ValueError:
        return
    assert np.isfinite(value)
