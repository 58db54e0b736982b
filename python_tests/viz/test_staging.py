import math

import pytest
import torch

import humanfast as hf
from humanfast.viz.staging import THREE_QUARTERS, three_quarter_azimuth


def turning(*angles):
    pose = torch.zeros(len(angles), 24, 3)
    pose[:, 0, 1] = torch.tensor(angles)
    return hf.Motion(pose)


def test_the_view_follows_the_heading(body):
    assert three_quarter_azimuth(body, turning(0.8, 1.2)) == pytest.approx(1 + THREE_QUARTERS, abs=1e-3)
    whole_turn = turning(*(0.3 + quarter * math.pi / 2 for quarter in range(4)))
    assert three_quarter_azimuth(body, whole_turn) == pytest.approx(0.3 + THREE_QUARTERS, abs=1e-3)


def test_a_person_who_rests_facing_away_is_seen_from_their_front(body):
    seen = body(turning(2.0).pose)
    arrays = seen.vertices[0], body.faces, body.parents, body.skin_weights
    person = hf.Body(*arrays, rest_joints=seen.joints[0], joint_names=body.joint_names)
    assert three_quarter_azimuth(person, turning(0.5)) == pytest.approx(2.5 + THREE_QUARTERS, abs=1e-2)
