"""From codes to poses and clothed meshes."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from humanfast import ops
from humanfast.body.body import Body
from humanfast.models.h4d import states as st
from humanfast.models.h4d.code import Code, Timeline
from humanfast.models.h4d.config import H4DConfig
from humanfast.models.h4d.motion_model import LinearMotion, MotionComp
from humanfast.models.h4d.shape_comp import ShapeComp

FRAMES_AT_ONCE = 32


def skin(body: Body, pose: Tensor, shape: Tensor, translation: Tensor, offsets: Tensor) -> Tensor:
    """(B, V, 3): the body with (B, V, 3) offsets added at rest, in a shape (1, S) or (B, S)."""
    skeleton = ops.forward_kinematics(pose, st.rest_joints(body, shape), body.parents)
    rest = ops.blend_shapes(body.template, shape, body.shape_dirs.permute(2, 0, 1)) + offsets
    if body.pose_dirs is not None:
        rest = ops.blend_shapes(rest, skeleton.features[:, 1:].flatten(1), body.pose_dirs.unflatten(1, (-1, 3)))
    return ops.lbs(rest, body.skin_weights, skeleton.skinning) + translation[:, None]


class Decoder(nn.Module):
    def __init__(self, config: H4DConfig, body: Body) -> None:
        super().__init__()
        size = 3 * body.num_joints + 3
        clothing = body.num_joints if config.encoder == "frames" else config.clothing
        self.linear, self.motion_comp = LinearMotion(config, size), MotionComp(config, size)
        self.shape_comp = ShapeComp(config, body.num_joints, len(body.template), clothing)

    def windows(self, initial: Tensor, motion: Tensor, detail: Tensor) -> Tensor:
        """(W, WINDOW, D) states."""
        states = self.linear(initial, motion, detail)
        return states + self.motion_comp(states, motion, detail)

    def frames(self, code: Code, timeline: Timeline, body: Body) -> tuple[Tensor, Tensor]:
        """Each frame's state, (T, D), and Shape-Comp's latent vector for it."""
        windows = self.windows(code.initial, code.motion, code.detail)
        latents = self.shape_comp.latents(code.clothing.expand(len(windows), -1), windows, body)
        return timeline.blend_states(windows), timeline.blend(latents)

    def vertices(self, states: Tensor, latents: Tensor, shape: Tensor, body: Body) -> Tensor:
        """(T, V, 3)."""
        runs = zip(states.split(FRAMES_AT_ONCE), latents.split(FRAMES_AT_ONCE), strict=True)
        return torch.cat([skin(body, st.to_pose(run), shape[None], run[:, -3:], self.shape_comp(x)) for run, x in runs])
