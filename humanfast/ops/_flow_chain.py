"""CLOAF's motion field on the CPU without gradients, in one call."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from humanfast.ops import _native
from humanfast.ops.mlp import Mlp, chain_arguments


class Bones(NamedTuple):
    pose: Tensor  # (B, J, 3)
    rate: Tensor  # (B, J, 3), at which it changes
    rest_joints: Tensor  # (B or 1, J, 3)
    parents: Tensor
    outlines: Tensor  # (J, 3, 4)


class Constants(NamedTuple):
    scale: float  # of the points, as the network's input
    nudge: float  # radians, for central differences
    sharpness: float  # of the blend of the bones' velocities
    gain: float  # of the network's own velocity


def motion_field(points: Tensor, bones: Bones, mlp: Mlp, biases: Tensor, constants: Constants) -> Tensor:
    """(B, N, 3) velocities at (B or 1, N, 3) points, for (B, H) biases."""
    velocities = points.new_empty(len(bones.pose), points.shape[1], 3)
    arguments: dict[str, Any] = dict(zip(bones._fields + constants._fields, bones + constants, strict=True))
    arguments.update(chain_arguments(mlp), points=points, biases=biases, velocities=velocities)
    _native.launch("motion_field", points, arguments)
    return velocities
