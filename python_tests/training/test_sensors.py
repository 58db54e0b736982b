import math

import pytest
import torch
import trimesh

from humanfast.training import sensors

EYE = torch.tensor([0.0, 1.8, 0])
CENTRE = torch.tensor([0.0, 1.0, -4])


def sphere(radius, centre, subdivisions=4):
    mesh = trimesh.creation.icosphere(subdivisions, radius)
    return torch.tensor(mesh.vertices).float() + centre, torch.tensor(mesh.faces)


def chance(seed=0):
    return sensors.Chance(torch.Generator().manual_seed(seed))


def photo_of(seed=0):
    vertices, faces = sphere(0.5, CENTRE)
    return sensors.photograph(vertices, faces, torch.full((len(faces),), sensors.TOP), EYE, chance(seed), 64)


def test_the_lidar_has_the_papers_beams_losses_and_noise():
    rays = sensors.lidar(*sphere(5, EYE, 5), EYE, chance()) - EYE  # a dome, whose range is known everywhere
    assert len(rays) == pytest.approx(0.9 * 64 * 360 / 0.18, rel=0.01)
    ranges = rays.norm(dim=1)
    assert (float(ranges.mean()), float(ranges.std())) == pytest.approx((5, 0.01), abs=0.001)
    beams = (2 - (rays[:, 1] / ranges).asin().rad2deg()) / (26 / 63)
    assert (beams - beams.round()).abs().max() < 0.01
    assert beams.round().unique().tolist() == list(range(64))


@pytest.mark.parametrize("heading", [0, 2, math.pi])
def test_the_lidar_sees_the_near_side_at_any_heading(heading):
    centre = torch.tensor([6 * math.sin(heading), 1, 6 * math.cos(heading)])
    offsets = sensors.lidar(*sphere(0.5, centre), EYE, chance()) - centre
    disc = math.pi * math.degrees(math.asin(0.5 / (centre - EYE).norm())) ** 2
    assert len(offsets) == pytest.approx(0.9 * disc / (0.18 * 26 / 63), rel=0.05)
    assert (offsets.norm(dim=1) - 0.5).abs().max() < 0.05
    assert (offsets @ (EYE - centre) > 0).all()


def test_depth_comes_in_steps_that_grow_with_its_square():
    def error(distance):
        centre = EYE + torch.tensor([0, 0, distance])
        points = sensors.depth_camera(*sphere(0.3, centre), EYE, chance(), 64)
        assert len(points) == pytest.approx(math.pi * (0.45 * 64) ** 2, rel=0.05)
        return float(((points - centre).norm(dim=1) - 0.3).abs().mean())

    assert error(2.2) < 0.005
    assert error(4.2) == pytest.approx(4 * error(2.2), rel=0.15)


def test_a_photograph_agrees_with_its_camera():
    pixels, camera = photo_of()
    places = pixels[3].nonzero().flip(1).float()
    assert len(places) == pytest.approx(math.pi * (0.45 * 64) ** 2, rel=0.02)

    def seen(point):
        u, v, depth = camera[:, :3] @ point + camera[:, 3]
        return torch.stack([u, v]) / depth

    torch.testing.assert_close(seen(CENTRE), places.mean(0), atol=0.1, rtol=0)
    rightward, downward = seen(CENTRE + torch.tensor([0.1, 0.1, 0])) - seen(CENTRE)
    assert rightward > 0 > downward
    assert not pixels[:3, pixels[3] == 0].any()
    assert torch.equal(photo_of().pixels, pixels)
    assert not torch.equal(photo_of(1).pixels[:3], pixels[:3])


@pytest.mark.parametrize("seed", range(3))
def test_one_obstacle_hides_points_and_pixels_alike(seed):
    photo, points = photo_of(), sensors.depth_camera(*sphere(0.5, CENTRE), EYE, chance(), 64)
    fewer, hidden = sensors.occluded(points, photo, chance(seed))
    share = float(hidden.pixels[3].count_nonzero() / photo.pixels[3].count_nonzero())
    assert 0.4 < share < 1
    assert len(fewer) / len(points) == pytest.approx(share, abs=0.02)


def test_strays_are_few_and_leave_the_points_as_they_were():
    points = sensors.lidar(*sphere(0.5, CENTRE), EYE, chance())
    more = sensors.with_strays(points, EYE, chance())
    assert torch.equal(more[: len(points)], points)
    assert len(more) < 1.3 * len(points)
    assert (more - CENTRE).norm(dim=1).max() > 0.6


@pytest.mark.parametrize("sensor", [sensors.lidar, sensors.depth_camera])
def test_a_mesh_may_have_any_dtype_but_must_be_one(sensor):
    vertices, faces = sphere(0.5, CENTRE, 2)
    given = vertices.double().requires_grad_(), faces, torch.tensor([0, 2, 0])
    assert torch.equal(sensor(*given, chance()), sensor(vertices, faces, torch.tensor([0, 2.0, 0]), chance()))
    with pytest.raises(ValueError, match=r"must be \(V, 3\)"):
        sensor(vertices[None], faces, EYE, chance())


@pytest.mark.parametrize("eye", [(0, 1.0, 0), (0, 1.0, 0.9)])
def test_a_camera_sees_a_floor_that_is_right_below_it_or_reaches_behind_it(eye):
    corners = torch.tensor([[-2.0, 0, -2], [-2, 0, 2], [2, 0, 2], [2, 0, -2]])
    points = sensors.depth_camera(corners, torch.tensor([[0, 1, 2], [0, 2, 3]]), torch.tensor(eye), chance(), 32)
    assert len(points) > 300
    assert points[:, 1].abs().max() < 0.03
