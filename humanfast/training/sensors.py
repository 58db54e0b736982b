"""Simulated sensors, on the ray caster.

Each looks at one mesh, (V, 3) and (F, 3), from `eye`, with Y up. Results are on the CPU, and points are float32.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from humanfast import ops
from humanfast.body.checks import require_finite
from humanfast.body.surface import normals_of
from humanfast.training.chance import Chance as Chance

# The spinning LiDAR of S³ (Yang et al., 2021), appendix A1.
_BEAMS = torch.linspace(2, -24, 64).deg2rad()
_AZIMUTH_STEP = math.radians(0.18)
_DROPPED, _RANGE_NOISE = 0.1, 0.01

FILL = 0.9  # how much of a picture the mesh spans
_WIDEST = 2.0  # the tangent of the widest angle from a camera's axis, for a mesh that reaches past the camera
_GRAZING = 0.12  # a depth camera gets no return under this cosine
_SKIN_TONES = torch.tensor([[0.25, 0.15, 0.1], [0.95, 0.78, 0.68]])
_HAIR_TONES = torch.tensor([[0.04, 0.03, 0.03], [0.7, 0.55, 0.35]])
SKIN, HAIR, TOP, BOTTOM, SHOES = range(5)  # the materials of `photograph`


class Photo(NamedTuple):
    """Attributes:
    pixels: (4, H, W) uint8: the colours, black outside the mask, and then the mask.
    camera: (3, 4), from (x, y, z, 1) to (u d, v d, d), with (0, 0) at the centre of the first pixel.
    """

    pixels: Tensor
    camera: Tensor


def lidar(vertices: Tensor, faces: Tensor, eye: Tensor, chance: Chance) -> Tensor:
    """(N, 3): one sweep of 64 beams from 2° above the horizon to 24° below, 0.18° apart in azimuth. A tenth of the
    returns is dropped, and the rest have 1 cm of noise in range."""
    vertices, faces, eye = _checked(vertices, faces, eye)
    x, y, z = _columns(vertices, eye)
    heading = math.atan2(x.mean(), z.mean())
    turns = (torch.atan2(x, z) - heading + math.pi) % (2 * math.pi) - math.pi
    lowest, highest = torch.atan2(y, torch.hypot(x, z)).aminmax()
    first = float(turns.min()) - chance.between(0, _AZIMUTH_STEP)
    azimuths = heading + torch.arange(first, float(turns.max()) + _AZIMUTH_STEP, _AZIMUTH_STEP)
    beams = _BEAMS[(lowest <= _BEAMS) & (highest >= _BEAMS)]
    up, around = (angles.flatten() for angles in torch.meshgrid(beams, azimuths, indexing="ij"))
    rays = torch.stack([up.cos() * around.sin(), up.sin(), up.cos() * around.cos()], 1)
    ranges = ops.ray_cast(vertices, faces, eye.expand_as(rays), rays).distance[0]
    kept = ranges.isfinite() & (chance.uniform(len(rays)) >= _DROPPED)
    return (eye + rays * (ranges + _RANGE_NOISE * chance.normal(len(rays)))[:, None])[kept]


def depth_camera(vertices: Tensor, faces: Tensor, eye: Tensor, chance: Chance, size: int = 128) -> Tensor:
    """(N, 3) from a picture of `size`² pixels. As with structured light, depth is noisy and comes in steps that grow
    with its square, and surfaces seen edge-on are missing."""
    vertices, faces, eye = _checked(vertices, faces, eye)
    view = _look(vertices, faces, eye, size)
    step = 0.0028 * view.depths.square()
    depths = view.depths + 0.4 * step * chance.normal(len(step))
    disparity = 1 / (0.0028 * depths)
    points = eye + view.rays / (0.0028 * disparity.round().clamp(min=1))[:, None]
    return points[(view.normals * view.rays).sum(1).abs() > _GRAZING]


def photograph(vertices: Tensor, faces: Tensor, materials: Tensor, eye: Tensor, chance: Chance, size: int) -> Photo:
    """A picture of `size`² pixels, in random colours, patterns and light. `materials` is (F,), of `SKIN` and so on."""
    vertices, faces, eye = _checked(vertices, faces, eye)
    view = _look(vertices, faces, eye, size)
    palette = chance.uniform(5, 1).lerp(chance.uniform(5, 3), chance.uniform(5, 1)) ** 1.5
    palette[SKIN] = _SKIN_TONES[0].lerp(_SKIN_TONES[1], chance.between(0, 1))
    palette[HAIR] = _HAIR_TONES[0].lerp(_HAIR_TONES[1], chance.between(0, 1) ** 3)
    patterns = 0.5 * chance.uniform(5) ** 3 * (torch.arange(5) > HAIR)
    if chance.happens(0.1):  # a statue
        palette, patterns = palette[TOP].clamp(min=0.3).expand(5, 3), 0 * patterns
    material = materials.cpu()[view.faces]
    waves = ((view.rays * view.depths[:, None]) @ (25 * chance.normal(3, 3))).sin().sum(1)
    colours = palette[material] * (1 + patterns[material] * waves)[:, None]

    lights = functional.normalize(chance.normal(2, 3) + torch.tensor([0, 0.8, 0]) - view.camera[2, :3], dim=1)
    light = chance.between(0.15, 0.6) + (view.normals @ lights.T).relu() @ (0.15 + 0.55 * chance.uniform(2))
    colours = colours * light[:, None] + chance.between(0, 0.02) * chance.normal(len(colours), 3)
    pixels = torch.zeros(4, size * size, dtype=torch.uint8)
    pixels[:3, view.pixels] = (255 * colours.clamp(0, 1) ** chance.between(0.6, 1)).byte().T
    pixels[3, view.pixels] = 255
    return Photo(pixels.view(4, size, size), view.camera)


def with_strays(points: Tensor, eye: Tensor, chance: Chance) -> Tensor:
    """What is left when a person is cut out of a real scan: specks, returns smeared along their rays, and perhaps a
    patch of floor or a piece of something nearby."""
    low, high = points.aminmax(dim=0)

    def some(share: float) -> int:
        return int(share * chance.between(0, 1) ** 2 * len(points)) + 1

    specks = (low - 0.25).lerp(high + 0.25, chance.uniform(some(0.03), 3))
    smeared = points[chance.below(len(points), some(0.04))]
    smeared = smeared + 0.4 * chance.uniform(len(smeared), 1) * functional.normalize(smeared - eye, dim=1)
    pieces = [points, specks, smeared]
    if chance.happens(0.3):
        floor = (low - 0.2).lerp(high + 0.2, chance.uniform(some(0.12), 3))
        floor[:, 1] = low[1] + 0.01 * chance.normal(len(floor))
        pieces.append(floor)
    if chance.happens(0.3):
        centre = (low - 0.2).lerp(high + 0.2, chance.uniform(3))
        pieces.append(centre + 0.1 * chance.uniform(3) * chance.normal(some(0.08), 3))
    return torch.cat(pieces)


def occluded(points: Tensor, photo: Photo, chance: Chance) -> tuple[Tensor, Photo]:
    """Both without what one obstacle hides: the legs, a side, or a patch anywhere."""
    rows, columns = photo.pixels[3].nonzero().T
    kind = chance.between(0, 1)
    if kind < 0.5:
        left, right, top, bottom = -1.0, 2.0, chance.between(0.55, 0.95), 2.0
    elif kind < 0.75:
        left = chance.between(0.6, 0.9) if chance.happens(0.5) else chance.between(-0.9, -0.6)
        right, top, bottom = left + 1, chance.between(-0.3, 0.5), 2.0
    else:
        left, top = chance.between(-0.2, 0.9), chance.between(-0.1, 0.9)
        right, bottom = left + chance.between(0.1, 0.6), top + chance.between(0.05, 0.3)
    left, right = (float(columns.min() + share * (columns.max() - columns.min())) for share in (left, right))
    top, bottom = (float(rows.min() + share * (rows.max() - rows.min())) for share in (top, bottom))

    def is_clear(u: Tensor, v: Tensor) -> Tensor:
        return (u < left) | (u > right) | (v < top) | (v > bottom)

    seen = points @ photo.camera[:, :3].T + photo.camera[:, 3]
    height, width = photo.pixels.shape[1:]
    pixels = photo.pixels * is_clear(torch.arange(width), torch.arange(height)[:, None])
    return points[is_clear(*(seen[:, :2] / seen[:, 2:]).T)], Photo(pixels, photo.camera)


class _View(NamedTuple):
    """The camera, and a row for each pixel that shows the mesh."""

    camera: Tensor
    pixels: Tensor  # flat indices
    rays: Tensor  # each gains a metre of depth
    depths: Tensor
    faces: Tensor
    normals: Tensor


def _checked(vertices: Tensor, faces: Tensor, eye: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    vertices, eye = (torch.as_tensor(given).detach().to("cpu", torch.float32) for given in (vertices, eye))
    if vertices.ndim != 2 or vertices.shape[1] != 3 or not len(vertices) or eye.shape != (3,):
        raise ValueError(
            f"vertices and eye have shapes {tuple(vertices.shape)} and {tuple(eye.shape)}, but must be (V, 3) and (3,)"
        )
    require_finite("vertices", vertices)
    require_finite("eye", eye)
    return vertices, torch.as_tensor(faces).cpu(), eye


def _columns(vertices: Tensor, eye: Tensor) -> Tensor:
    """(3, V) relative to the eye. A product transposes several times faster than a copy does."""
    return torch.addmm(-eye[:, None], torch.eye(3), vertices.T)


def _look(vertices: Tensor, faces: Tensor, eye: Tensor, size: int) -> _View:
    """Through an upright camera that is aimed and zoomed at the mesh."""
    relative = _columns(vertices, eye)
    ahead = functional.normalize(relative.mean(1), dim=0)
    up = [0.0, 1, 0] if ahead[::2].norm() > 1e-6 else [0.0, 0, -1]  # straight above or below, Y gives no sides
    right = functional.normalize(torch.linalg.cross(ahead, torch.tensor(up)), dim=0)
    axes = torch.stack([right, torch.linalg.cross(ahead, right), ahead])
    local = axes @ relative
    slopes = (local[:2] / local[2].clamp(min=1e-9)).clamp(-_WIDEST, _WIDEST)
    low, high = slopes.amin(1), slopes.amax(1)
    focal = FILL * size / float((high - low).max())
    centre = (size - 1) / 2 - focal * (low + high) / 2
    intrinsics = torch.tensor([[focal, 0, centre[0]], [0, focal, centre[1]], [0, 0, 1]])
    camera = intrinsics @ torch.cat([axes, -axes @ eye[:, None]], 1)

    (left, top), (last, bottom) = ((focal * side + centre).long().tolist() for side in (low, high))
    rows, columns = torch.cartesian_prod(torch.arange(top, bottom + 1), torch.arange(left, last + 1)).T
    rays = torch.stack([(columns - centre[0]) / focal, (rows - centre[1]) / focal, torch.ones(len(rows))], 1) @ axes
    hits = ops.ray_cast(vertices, faces, eye.expand_as(rays), rays)
    hit = (hits.face[0] >= 0).nonzero()[:, 0]
    face = hits.face[0, hit]
    normals = normals_of(vertices[None], faces, face[None])[0]
    return _View(camera, (rows * size + columns)[hit], rays.index_select(0, hit), hits.distance[0, hit], face, normals)
