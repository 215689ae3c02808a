"""The survey's excursions, on a twin that is exactly right."""

from itertools import product

import numpy as np
from scenes import line_config

from beamwarden.controller.core.survey import Survey
from beamwarden.models.control.steering import Steering
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.familiar import source_reach
from beamwarden.models.goal.judge import Judge

CONFIG = line_config()
CORNERS = np.array([(*signs, 1) for signs in product((-1, 1), repeat=4)])


def fill_after_the_worst_jump(beamline, setting):
    places = beamline.z[::20].copy()
    cases = np.tile(beamline.nominal_case, (len(CORNERS), 1))
    cases[:, beamline.columns.source] += source_reach(beamline.source, CONFIG.familiar) * CORNERS
    cases[:, beamline.columns.fields] = setting
    return (beamline.sample(cases, places)[:, :2] / beamline.aperture(places)).max()


def test_a_survey_moves_the_magnets_but_leaves_room_for_any_familiar_jump_of_the_source():
    twin = Twin(CONFIG)
    steering = Steering(CONFIG, twin, Judge(CONFIG).goal)
    survey = Survey(CONFIG, twin.beamline)
    step = CONFIG.limits.step
    visited = [twin.beamline.reference]
    survey.start(visited[0])
    for frame in range(1, CONFIG.supervisor.adaptation.survey_frames):
        survey.advance(frame)
        here = visited[-1]
        visited.append(steering.step(here, here - step, here + step, survey.aim))

    assert np.std(visited, axis=0).mean() > 0.1  # T/m
    assert max(fill_after_the_worst_jump(twin.beamline, setting) for setting in visited) < 0.97
