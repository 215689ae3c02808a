"""Adaptation's stages, with a twin that stands still and a hand-back that answers as the test wants."""

from types import SimpleNamespace

import numpy as np
import pytest
from scenes import changed, line_config

from beamwarden.config.pvs.adaptation import Consent, Stage
from beamwarden.controller.core.adaptation import MOVES, NEWS_MOVES, Adaptation, Event
from beamwarden.controller.core.handback import Rehearsal
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.core.observation import Guide
from beamwarden.controller.core.pulse_rate import PulseRate
from beamwarden.controller.daemon.model_store import ModelStore
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.store.folder import load_model, save_model
from beamwarden.models.store.job import RESULT

SETTLE, SHADOW, PROBATION = 20, 8, 40
CONFIG = changed(
    line_config(adaptation="auto"),
    supervisor={
        "probation_frames": PROBATION,
        "adaptation": {
            "settle_frames": SETTLE,
            "shadow_frames": SHADOW,
            "models": 2,
        },
    },
)
ORIGINAL = load_model()


class Rig:
    def __init__(self, folder, config=CONFIG, original=ORIGINAL):
        self.twin, self.shortfall = Twin(config), 0.0
        self.setpoints = np.array(CONFIG.line.references)
        self.move = 1e-3  # T/m, of every magnet in each frame
        handback = SimpleNamespace(rehearse=self.rehearse, hurry=lambda: None)
        self.adaptation = Adaptation(config, original, self.twin, handback, Limiter(config), PulseRate())
        self.store = ModelStore(folder, config, self.adaptation)
        self.store.load()

    def rehearse(self, model, setpoints):
        return None if self.shortfall is None else Rehearsal(model, setpoints, self.shortfall)

    def watch(self, frames, guide=Guide.TWIN, is_loss=False):
        for _ in range(frames):
            seen = SimpleNamespace(summary=SimpleNamespace(is_loss=is_loss))
            self.setpoints = self.setpoints + self.move
            self.adaptation.watch(seen, self.setpoints, guide)
        self.store.save(self.store.snapshot())
        return self.adaptation.stage

    def move_magnet(self, name="Q06", metres=0.1):
        moved = self.twin.belief.mean.copy()
        moved[self.twin.parameters.shifts.columns.start + CONFIG.line.names.index(name)] += metres
        self.twin._beliefs = [self.twin.belief._replace(mean=moved)]

    def train(self, **quality):
        assert Stage.TRAINING in (self.watch(1) for _ in range(10 * SETTLE))
        manifest = ORIGINAL.manifest.model_copy(update={"quality": ORIGINAL.manifest.quality | quality})
        save_model(self.store.new_job() / RESULT, manifest, ORIGINAL.parts)
        self.adaptation.deliver(model := self.store.take_result())
        return model

    def adopt(self):
        model = self.train()
        assert self.watch(SHADOW) is Stage.PROBATION
        assert self.watch(PROBATION, Guide.NONE) is Stage.TRAINING
        self.move_magnet()  # overtakes the refresh
        assert self.watch(1) is Stage.IDLE
        return model

    @property
    def in_use(self):
        return self.adaptation.shelf.name_of(self.adaptation.shelf.in_use)


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


def stored(folder):
    return sorted(path.name for path in folder.glob("models/adapted-*"))


def test_every_stage_is_reached_and_can_be_overtaken():
    stages = set(Stage) - {Stage.SURVEY}  # which only keeps its place among the PV's choices
    assert {stage for moves in MOVES.values() for stage in moves.values()} == set(MOVES) == stages
    assert all(MOVES[stage][Event.OVERTAKEN] is Stage.IDLE for stage in stages - {Stage.IDLE})


def test_it_trains_only_for_a_machine_that_stands_still_and_that_the_model_does_not_suit(rig):
    assert rig.watch(5 * SETTLE, Guide.NONE) is Stage.IDLE
    for _ in range(5):
        rig.move_magnet()
        assert rig.watch(SETTLE - 1) is Stage.IDLE
    assert rig.watch(5 * SETTLE, Guide.MEASUREMENTS) is Stage.IDLE
    assert rig.watch(SETTLE - 1) is Stage.IDLE
    assert rig.watch(1) is Stage.TRAINING
    assert (rig.adaptation.job.machine["setpoints"] == rig.setpoints).all()
    rig.move_magnet()
    assert (rig.watch(1), rig.adaptation.job) == (Stage.IDLE, None)


def test_a_revision_of_the_fit_that_no_monitor_would_show_is_no_change_of_the_machine(rig):
    assert rig.watch(SETTLE + 1) is Stage.TRAINING
    rig.move_magnet("Q22", 0.02)
    assert rig.watch(1) is Stage.TRAINING


def test_a_model_is_the_policy_only_after_its_shadow(rig):
    rig.train()
    assert (rig.watch(SHADOW - 1), rig.in_use) == (Stage.SHADOW, "original")
    assert (rig.watch(1), rig.in_use) == (Stage.PROBATION, "adapted-1")


def test_a_model_that_is_poor_on_the_twin_goes_no_further(rig):
    rig.train(policy_mean_reward=0.5)
    assert (rig.adaptation.stage, rig.in_use) == (Stage.BACK_OFF, "original")


def test_a_poor_model_is_not_trained_again_until_the_twin_has_seen_other_settings(rig):
    rig.move = 0.0
    rig.train(policy_mean_reward=0.5)
    assert rig.watch(10 * SETTLE) is Stage.IDLE
    rig.move = 1e-3
    assert rig.watch(NEWS_MOVES - 1) is Stage.IDLE
    assert rig.watch(1) is Stage.TRAINING


def test_a_first_model_is_not_refreshed_if_the_magnets_have_rested(rig):
    rig.move = 0.0
    rig.train()
    assert rig.watch(SHADOW) is Stage.PROBATION
    assert (rig.watch(PROBATION, Guide.NONE), rig.in_use) == (Stage.IDLE, "adapted-1")


@pytest.mark.parametrize("shortfall", [None, 0.02])
def test_a_model_that_fails_in_shadow_is_dropped_with_a_growing_back_off(rig, tmp_path, shortfall):
    rig.shortfall = shortfall
    for wait in (2 * SETTLE, 4 * SETTLE):
        rig.train()
        assert rig.watch(1) is Stage.SHADOW
        assert rig.watch(SHADOW - 1 + wait - 1) is Stage.BACK_OFF
        assert rig.watch(1) is Stage.IDLE
    assert (rig.in_use, stored(tmp_path)) == ("original", [])


@pytest.mark.parametrize("trouble", [{"guide": Guide.TWIN}, {"guide": Guide.NONE, "is_loss": True}])
def test_a_model_that_fails_on_probation_gives_way_to_the_last(rig, trouble):
    rig.adopt()
    rig.train()
    assert (rig.watch(SHADOW), rig.in_use) == (Stage.PROBATION, "adapted-2")
    assert (rig.watch(PROBATION // 2, **trouble), rig.in_use) == (Stage.BACK_OFF, "adapted-1")


@pytest.mark.parametrize(("shortfall", "kept"), [(-0.005, "adapted-2"), (0.002, "adapted-1")])
def test_a_first_model_is_refreshed_once_and_replaced_only_by_a_better_one(rig, tmp_path, shortfall, kept):
    rig.train()
    rig.watch(SHADOW)
    rig.watch(PROBATION, Guide.NONE)
    rig.shortfall = shortfall
    rig.train()
    rig.watch(1, Guide.NONE)
    assert rig.watch(SHADOW + 10 * PROBATION, Guide.NONE) is Stage.IDLE
    assert (rig.in_use, stored(tmp_path)) == (kept, [kept])


def test_a_model_waits_for_approval_if_operators_want_that(rig):
    rig.adaptation.allow(Consent.APPROVE)
    with pytest.raises(ValueError, match="no model is waiting"):
        rig.adaptation.approve()
    rig.train()
    assert (rig.watch(10 * SHADOW), rig.in_use) == (Stage.APPROVAL, "original")
    rig.adaptation.approve()
    assert rig.in_use == "adapted-1"


def test_the_last_few_models_and_the_choice_among_them_outlast_a_restart(rig, tmp_path):
    for _ in range(3):
        rig.adopt()
    rig.train()
    assert (rig.watch(SHADOW), rig.in_use) == (Stage.PROBATION, "adapted-4")
    again = Rig(tmp_path)
    assert (again.in_use, stored(tmp_path)) == ("adapted-3", ["adapted-2", "adapted-3"])
    assert [model.path.name for model in again.adaptation.offered()] == ["adapted-3", "shipped", "adapted-2"]


def test_a_return_to_the_original_stands_and_outlasts_a_restart(rig, tmp_path):
    rig.adopt()
    rig.adaptation.revert()
    assert (rig.watch(5 * SETTLE), rig.adaptation.offered()) == (Stage.IDLE, [ORIGINAL])
    again = Rig(tmp_path)
    assert (again.in_use, again.adaptation.consent) == ("original", Consent.OFF)


@pytest.mark.parametrize("damaged", ["adaptation.json", "adapted-1/policy.safetensors"])
def test_damaged_files_leave_the_original_in_use_and_are_kept(rig, tmp_path, damaged):
    rig.adopt()
    (tmp_path / "models" / damaged).write_text("{")
    again = Rig(tmp_path)
    again.watch(1)
    assert (again.in_use, stored(tmp_path)) == ("original", ["adapted-1"])


def test_models_of_another_original_are_neither_used_nor_deleted(rig, tmp_path):
    rig.adopt()
    other = load_model()
    other.manifest = other.manifest.model_copy(update={"checksums": {"policy": "other"}})
    again = Rig(tmp_path, original=other)
    again.adopt()
    assert [model.path.name for model in again.adaptation.shelf.adapted] == ["adapted-2"]
    assert stored(tmp_path) == ["adapted-1", "adapted-2"]
