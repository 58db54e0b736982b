"""The ODE of Eq. 6: a motion field, projected onto the pose."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from humanfast import ops
from humanfast.body.body import Body
from humanfast.models.cloaf.network import MotionField
from humanfast.ops._body_chain import Model, pose_body
from humanfast.ops._op import can_chain
from humanfast.ops.lbs import bone_blocks

SOLVERS = ("euler", "dopri5")

_DAMPING = 1e-3  # against the field's errors, in joints that move few samples
_LEAST_TIME_LEFT = 0.02  # a limb that is held back would otherwise end at infinite speed


class Samples:
    """The sampled vertices of a body in some shapes, (S,) or (B, S)."""

    def __init__(self, body: Body, ids: Tensor, shape: Tensor | None, batch: int = 1) -> None:
        at_rest = body.template.new_zeros(batch, body.num_joints, 3)
        self.rig = body._rig(at_rest, ids, shape, may_sort=False)[1].compact()
        # Cut off from its children and its skin, the root moves nothing, and least squares leaves it still.
        weights = self.rig.skin_weights.index_fill(1, ids.new_zeros(1), 0)
        parents = self.rig.parents.masked_fill(self.rig.parents == 0, -1)
        self.pinned = self.rig._replace(parents=parents, skin_weights=weights).compact()
        self._rest = self.rig.rest.contiguous()
        self._pose_dirs = None if self.rig.pose_dirs is None else self.rig.pose_dirs.contiguous()
        self._model = self._as_one_body()

    def _as_one_body(self) -> Model | None:
        """None if there are several shapes, or anything needs a gradient."""
        rest, joints, weights = self._rest, self.rig.rest_joints, self.rig.skin_weights
        directions = rest.new_empty(0, len(weights), 3) if self._pose_dirs is None else self._pose_dirs
        if rest.numel() != 3 * len(weights) or not can_chain((rest, joints, weights, directions)):
            return None
        no_shapes = rest.new_empty(0, joints.numel())
        skeleton = no_shapes, self.rig.parents, weights.T, bone_blocks(weights)
        return Model(rest.view(-1, 3), joints.reshape(-1, 3), directions, *skeleton)

    def points(self, pose: Tensor) -> Tensor:
        """(B, N, 3), for (B, J, 3)."""
        if self._model and can_chain((pose,)):
            return pose_body(self._model, pose, None, None)[0]
        skeleton, rest = ops.forward_kinematics(pose, self.rig.rest_joints, self.rig.parents), self._rest
        if self._pose_dirs is not None:
            rest = ops.blend_shapes(rest, skeleton.features[:, 1:].flatten(1), self._pose_dirs)
        return ops.lbs(rest, self.rig.skin_weights, skeleton.skinning)

    def project(self, pose: Tensor, velocity: Tensor, weights: Tensor | None = None) -> Tensor:
        """Eq. 5, for a pose whose root is at rest and stays so."""
        return ops.pose_velocity(pose, self.pinned, velocity, weights, _DAMPING)


class Flow:
    """From any pose to a target, as time runs from 0 to 1. Both have their root at rest."""

    def __init__(self, field: MotionField, samples: Samples) -> None:
        self.field, self.samples = field, samples

    def rate(self, pose: Tensor, target: Tensor, time: float | Tensor) -> Tensor:
        time_left = (pose.new_ones(len(pose)) - time).clamp(min=_LEAST_TIME_LEFT)
        velocity = self.field(self.samples.points(pose), self.samples.rig, pose, target, time_left)
        return self.samples.project(pose, velocity)

    def advance(self, pose: Tensor, target: Tensor, start: float, end: float, solver: str) -> Tensor:
        """By one Euler step, or by as many of Dormand and Prince's as it takes."""
        if solver == "euler":
            return pose + (end - start) * self.rate(pose, target, start)
        from torchdiffeq import odeint

        times, options = pose.new_tensor([start, end]), {"first_step": (end - start) / 2, "step_t": [end]}
        return odeint(lambda t, y: self.rate(y, target, t), pose, times, rtol=0, atol=1e-3, options=options)[-1]

    def run(self, pose: Tensor, target: Tensor, solver: str, steps: int) -> Tensor:
        pose, steps = nearest_equivalent(pose, target), steps if solver == "euler" else 1
        for step in range(steps):
            pose = self.advance(pose, target, step / steps, (step + 1) / steps, solver)
        return pose


def nearest_equivalent(pose: Tensor, other: Tensor) -> Tensor:
    """The same rotations, as the axis-angle vectors nearest to `other`'s: an angle may wrap between two frames."""
    angle = pose.detach().norm(dim=-1, keepdim=True)
    axis = torch.nn.functional.normalize(pose, dim=-1)
    turns = (((other * axis).detach().sum(-1, keepdim=True) - angle) / (2 * math.pi)).round()
    return pose + (2 * math.pi * turns * axis).where(turns != 0, 0)
