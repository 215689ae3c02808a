import pytest

from beamwarden.config import InputError, load_config, load_scenario
from beamwarden.config.scenario import SHIPPED_SCENARIOS
from beamwarden.config.schema import EXAMPLE_FILES

LINE = load_config().line


@pytest.mark.parametrize(
    ("name", "target", "healthy", "worst"),
    [
        ("moving-magnet", "Q06.dz", 0, 1),
        ("moving-magnet-late", "Q14.dz", 0, 1),
        ("weak-supply", "Q13.gain", 1, 0.7),
        ("High-Current", "source.current", 15, 45),
    ],
)
def test_the_shipped_faults_are_those_of_the_benchmark(name, target, healthy, worst):
    scenario = load_scenario(name, LINE)
    (ramp,) = scenario.ramps
    assert (scenario.frames, scenario.beam_jumps.every) == (8000, 100)
    assert scenario.beam_jumps.during == [(0, 900), (7000, 8000)]
    assert ramp.target == target
    assert ramp.points == [(1000, healthy), (3000, worst), (4000, worst), (6000, healthy)]


def test_quiet_has_jumps_throughout_and_no_fault():
    scenario = load_scenario("quiet", LINE)
    assert "quiet" in SHIPPED_SCENARIOS
    assert (scenario.ramps, scenario.beam_jumps.during) == ([], [(0, scenario.frames)])


def test_a_scenario_is_checked_against_the_line():
    proton = load_config(EXAMPLE_FILES["proton"]).line
    assert load_scenario("moving-magnet", proton).ramps[0].target == "Q06.dz"
    with pytest.raises(InputError, match=r"this line has no 'Q14\.dz'"):
        load_scenario("moving-magnet-late", proton)


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'weak-supply'"):
        load_scenario("weak_suply", LINE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ramps: []", ":1: frames: is missing"),
        ("frames: 0", ":1: frames: should be greater than or equal to 1"),
        ("frames: 1e12", ":1: frames: should be less than or equal to 10000000"),
        ("frames: 9\nversion: 2\nsteps: []", ":2: format version 2 is newer"),
        ("frames: 9\nramp: []", ":2: ramp: unknown key; did you mean 'ramps'?"),
        ("frames: 9\nbeam_jumps: {every: 1, during: [[5, 2]]}", ":2: beam_jumps.during[0]: a span must end"),
        ("frames: 9\nramps:\n- {target: Q6.dz, points: [[0, 0]]}", "did you mean 'Q"),
        ("frames: 9\nramps:\n- {target: Q06.dz, points: []}", ":3: ramps[0].points:"),
        ("frames: 9\nramps:\n- {target: Q06.dz, points: [[0, .nan]]}", ":3: ramps[0].points[0][1]:"),
        ("frames: 9\nramps:\n- {target: Q06.dz, points: [[0, 250]]}", "between -11.7 and 11.7"),
        ("frames: 9\nramps:\n- {target: source.x, points: [[0, 0]]}", "source.x must lie between"),
        ("frames: 9\nramps:\n- {target: Q06.dz, points: [[3, 0], [3, 1]]}", "frame numbers must increase"),
        ("frames: 9\nramps:" + "\n- {target: Q06.dz, points: [[0, 0]]}" * 2, ":4: ramps[1]: Q06.dz has two"),
    ],
)
def test_a_bad_scenario_fails_with_file_line_and_cause(tmp_path, text, message):
    path = tmp_path / "scenario.yaml"
    path.write_text(text)
    with pytest.raises(InputError) as raised:
        load_scenario(path, LINE)
    assert str(raised.value).startswith(f"{path}:")
    assert message in str(raised.value)
