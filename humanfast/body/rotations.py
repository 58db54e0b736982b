"""Directions and rotation matrices: in numpy, except for `about_y`. Leading axes broadcast."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

X, Y, Z = np.eye(3)
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


def unit(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) scaled to length 1. Zero stays zero."""
    return vectors / np.maximum(length(vectors), 1e-30)[..., None]


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As `np.cross`, without the overhead that makes up most of its time on a few vectors."""
    return a[..., _NEXT] * b[..., _LAST] - a[..., _LAST] * b[..., _NEXT]


def compose(rotations: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """`rotations @ fixed` for one (3, 3) `fixed`, as one large product instead of many small ones."""
    return (rotations.reshape(-1, 3) @ fixed).reshape(rotations.shape)


def degrees_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.clip(dot(unit(a), unit(b)), -1, 1)))


def across(vectors: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The part of `vectors` at right angles to the unit vector `axis`."""
    return vectors - dot(vectors, axis)[..., None] * axis


def rotate(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", rotations, vectors)


def unrotate(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ji,...j->...i", rotations, vectors)


def inverse(rotations: np.ndarray) -> np.ndarray:
    return rotations.swapaxes(-1, -2)


def axes_to_matrix(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rotation whose Y axis is along `y` and whose X axis is as near to `x` as that allows."""
    y = unit(np.where(length(y)[..., None] > 0, y, Y))
    x = across(unit(x), y)
    parallel = length(x) < 1e-6
    if parallel.any():
        x = np.where(parallel[..., None], across(np.eye(3)[np.abs(y).argmin(-1)], y), x)
    x, y = np.broadcast_arrays(unit(x), y)
    return np.stack([x, y, cross(x, y)], -1)


def nearest_rotation(blend: np.ndarray) -> np.ndarray:
    """A weighted sum of rotations made a rotation again, keeping the direction of its Y axis."""
    return axes_to_matrix(blend[..., 0], blend[..., 1])


def swing(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The smallest rotation that turns the direction `start` into `end`."""
    normal = cross(unit(start), unit(end))
    return axes_to_matrix(normal, end) @ inverse(axes_to_matrix(normal, start))


def euler_to_matrix(axes: str, radians: np.ndarray) -> np.ndarray:
    """(..., len(axes)) angles to the product of their rotations, left to right: "zxy" is Rz Rx Ry."""
    columns = [
        np.broadcast_to(axis.reshape(3, *[1] * (radians.ndim - 1)), (3, *radians.shape[:-1])) for axis in (X, Y, Z)
    ]
    for index, axis in enumerate(axes):
        a, b = {"x": (1, 2), "y": (2, 0), "z": (0, 1)}[axis]
        cos, sin = np.cos(radians[..., index]), np.sin(radians[..., index])
        columns[a], columns[b] = cos * columns[a] + sin * columns[b], cos * columns[b] - sin * columns[a]
    return np.moveaxis(np.stack(columns, -1), 0, -2)


def axis_angle_to_matrix(vectors: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix().reshape(*vectors.shape, 3)


def matrix_to_axis_angle(rotations: np.ndarray) -> np.ndarray:
    """(..., 3, 3) to (..., 3) with angles up to π. Several times faster than scipy, which checks each matrix."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = np.moveaxis(rotations, (-2, -1), (0, 1))
    # Each row is the quaternion (w, x, y, z) times one of its own components; the largest is the most exact.
    rows = np.array(
        [
            [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
            [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
            [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
            [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
        ]
    )
    largest = np.einsum("ii...->i...", rows).argmax(0)
    quaternion = np.moveaxis(np.take_along_axis(rows, largest[None, None], 0)[0], 0, -1)
    w, vector = quaternion[..., 0], quaternion[..., 1:]
    angle = 2 * np.arctan2(length(vector), np.abs(w))
    return unit(vector) * np.where(w < 0, -angle, angle)[..., None]


def up_to_matrix(up: str) -> np.ndarray:
    """The quarter or half turn that makes the axis `up` point along +Y. For "z" it maps (x, y, z) to (x, z, -y)."""
    turns = {"y": ("x", 0), "z": ("x", -1), "x": ("z", 1), "-y": ("x", 2), "-z": ("x", 1), "-x": ("z", -1)}
    key = up.lower().removeprefix("+") if isinstance(up, str) else ""
    if key not in turns:
        raise ValueError(f"up is {up!r}, but must be 'x', 'y', 'z', '-x', '-y' or '-z'")
    axis, quarters = turns[key]
    return euler_to_matrix(axis, np.array([quarters * np.pi / 2])).round()


def about_y(headings: Tensor) -> Tensor:
    """(..., 3, 3), which turn +Z toward +X by the angles (...)."""
    cos, sin, zero = headings.cos(), headings.sin(), torch.zeros_like(headings)
    return torch.stack([cos, zero, sin, zero, zero + 1, zero, -sin, zero, cos], -1).unflatten(-1, (3, 3))
