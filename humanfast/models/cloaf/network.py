"""The motion field: the velocity at any point of space, for a body on its way from one pose to another."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from humanfast import ops
from humanfast.ops._flow_chain import Bones, Constants, motion_field
from humanfast.ops._op import can_chain
from humanfast.ops._signature import as_batch
from humanfast.ops.mlp import tensors_of

_SHARPNESS = 4.0  # of the untrained blend of the bones' velocities
_GAIN = 0.1  # of the network's own velocity, beside that blend
_NUDGE = 0.02  # radians, for central differences


@dataclass(frozen=True)
class CLOAFConfig:
    """Attributes:
    samples: points on the skin where the field is matched.
    key_poses: collision-free poses to start from.
    width, depth: of the network. Every layer takes the input again.
    bands, pose_bands: of Fourier features, for a point and for the poses and the time left.
    lowest_octave: the first band's frequency is 2 to this power, times π.
    blends_bones: whether the network also weighs the bones' own velocities, which lets a small one be accurate.
    """

    samples: int = 1000
    key_poses: int = 128
    width: int = 24
    depth: int = 6
    bands: int = 2
    pose_bands: int = 0
    lowest_octave: int = 0
    blends_bones: bool = True


class MotionField(nn.Module):
    """Eq. 8. What is the same for all of a body's points acts through the layers' biases."""

    outlines: Tensor

    def __init__(self, outlines: Tensor, config: CLOAFConfig) -> None:
        super().__init__()
        self.config = config
        self.register_buffer("outlines", outlines)
        joints = len(outlines)
        blended = joints * config.blends_bones
        inputs, outputs = 3 + blended + 6 * config.bands, [config.width] * (config.depth - 1) + [3 + blended]
        self.layers = nn.ParameterList(
            torch.empty(size, inputs + config.width * (layer > 0)) for layer, size in enumerate(outputs)
        )
        self.condition = nn.Parameter(torch.empty(sum(outputs), (6 * (joints - 1) + 1) * (1 + 2 * config.pose_bands)))
        self.biases = nn.Parameter(torch.empty(sum(outputs)))

    @torch.no_grad()
    def initialize(self) -> None:
        for matrix in self.layers:
            matrix.normal_(std=0.5 * matrix.shape[1] ** -0.5)
        for parameter in (self.layers[-1], self.condition, self.biases):
            parameter.zero_()

    def forward(self, points: Tensor, rig: ops.Rig, pose: Tensor, target: Tensor, time_left: Tensor) -> Tensor:
        """(B, N, 3) velocities at (B, N, 3) points, for (B, J, 3) poses and (B,) times."""
        config, rate = self.config, (target - pose) / time_left.view(-1, 1, 1)
        mlp = ops.Mlp(tensors_of(self.layers), skips=range(1, config.depth), bands=config.bands)
        biases, scale = self._biases(pose, target, time_left), 2.0**config.lowest_octave
        if config.blends_bones and can_chain((points, rate, biases, rig.rest_joints, self.outlines, *mlp.weights)):
            bones = Bones(pose, rate, as_batch("rest_joints", rig.rest_joints, 3), rig.parents, self.outlines)
            return motion_field(points, bones, mlp, biases, Constants(scale, _NUDGE, _SHARPNESS, _GAIN))
        to_rest, velocities, speed = _bone_motion(rig, pose, rate)
        # Points run along the last dimension: torch's reductions over a short last one are not vectorised.
        inputs, homogeneous = points * scale, pad(points.mT, (0, 0, 0, 1), value=1.0)
        if config.blends_bones:
            local = ((self.outlines @ to_rest).flatten(1, 2) @ homogeneous).unflatten(1, (-1, 3))
            distances = ((local * local).sum(2) + 0.01).sqrt()
            inputs = torch.cat([inputs.mT, 2 / (1 + distances)], 1).mT
        outputs = ops.fused_mlp(inputs, mlp, biases)
        field = outputs[..., :3] * speed[:, None, None]
        if not config.blends_bones:
            return field
        shares = torch.add(outputs[..., 3:].mT.contiguous(), distances, alpha=-_SHARPNESS).softmax(1)
        blended = ((velocities.flatten(2).mT @ shares).unflatten(1, (3, 4)) * homogeneous[:, None]).sum(2)
        return torch.add(blended.mT, field, alpha=_GAIN)

    def _biases(self, pose: Tensor, target: Tensor, time_left: Tensor) -> Tensor:
        given = torch.cat([pose[:, 1:].flatten(1), target[:, 1:].flatten(1), time_left[:, None]], 1)
        if bands := self.config.pose_bands:
            octaves = torch.arange(bands, device=given.device) + self.config.lowest_octave
            angles = (given[..., None] * (math.pi * 2.0**octaves)).flatten(1)
            given = torch.cat([given, angles.sin(), angles.cos()], 1)
        return torch.addmm(self.biases, given, self.condition.T, alpha=given.shape[1] ** -0.5)


def _bone_motion(rig: ops.Rig, pose: Tensor, rate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each bone, (B, J, 4, 4) from the world to rest and (B, J, 3, 4) from a point to its velocity if the bone
    carries it. Last, (B,): the expected speed, as the mean of the joints'."""
    step = _NUDGE / rate.detach().abs().amax((1, 2), keepdim=True).clamp(min=_NUDGE)
    joints = (
        rig.rest_joints if rig.rest_joints.ndim == 2 or len(rig.rest_joints) == 1 else rig.rest_joints.repeat(3, 1, 1)
    )
    nudged = ops.forward_kinematics(torch.cat([pose, pose + step * rate, pose - step * rate]), joints, rig.parents)
    (now, ahead, behind), places = nudged.skinning.unflatten(0, (3, -1)), nudged.joints.unflatten(0, (3, -1))
    back = now[..., :3].mT
    to_rest = pad(torch.cat([back, -back @ now[..., 3:]], 3), (0, 0, 0, 1))
    to_rest[..., 3, 3] = 1
    speed = ((places[1] - places[2]) / (2 * step)).norm(dim=2).mean(1)
    return to_rest, (ahead - behind) / (2 * step[..., None]) @ to_rest, speed
