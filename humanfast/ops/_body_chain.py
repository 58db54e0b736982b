"""Shaping, posing and skinning on the CPU as one call, and one node of the graph.

That is the inner loop of fitting and of a robot's tick. For one body, the separate ops cost as much as their kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from humanfast.ops import _native
from humanfast.ops._autograd import needs_reference


class Model(NamedTuple):
    """Plain tensors that need no gradient."""

    template: Tensor  # (V, 3)
    rest_joints: Tensor  # (J, 3)
    directions: Tensor  # (S, V, 3), or (S + 9 (J - 1), V, 3)
    joint_directions: Tensor  # (S, 3 J)
    parents: Tensor
    weights: Tensor  # (J, V)
    bones: Tensor | None


_INPUTS = (*Model._fields, "pose", "shape", "translation")
_FORWARD = (*_INPUTS, "rest", "vertices", "joints", "transforms")
_GRADS = ("vertices", "joints", "transforms", "pose", "shape", "translation")
_BACKWARD = (*_INPUTS, "rest", *(f"grad_{name}" for name in _GRADS))


def pose_body(
    model: Model, pose: Tensor, shape: Tensor | None, translation: Tensor | None, rest: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """From (B, J, 3 or 9) poses to vertices, joints and transforms. `rest` receives the mesh before skinning."""
    (bodies, joints, _), new = pose.shape, pose.new_empty
    outputs = new(bodies, model.template.shape[0], 3), new(bodies, joints, 3), new(bodies, joints, 4, 4)
    values = (*model, pose, shape, translation, rest, *outputs)
    _native.launch("pose_body", pose, dict(zip(_FORWARD, values, strict=True)))
    return outputs


class PoseBody(torch.autograd.Function):
    """`pose_body` with its gradients. `separately` is the same function of the pose, shape and translation through
    the separate ops, which serves further derivatives."""

    @staticmethod
    def forward(
        ctx: Any,
        model: Model,
        separately: Callable[..., Sequence[Tensor]],
        pose: Tensor,
        shape: Tensor | None,
        translation: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        blends = shape is not None or model.directions.shape[0] > model.joint_directions.shape[0]
        rest = pose.new_empty(pose.shape[0], model.template.shape[0], 3) if blends else None
        ctx.separately = separately
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*model, pose, shape, translation, rest)
        return pose_body(model, pose, shape, translation, rest)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[2:]
        inputs = saved[-4:-1]
        if needs_reference(grads):
            return None, None, *_recorded(ctx.separately, inputs, needs, grads)
        pose = inputs[0]
        found = [
            pose.new_empty(pose.shape[0], *value.shape[1:]) if need else None
            for value, need in zip(inputs, needs, strict=True)
        ]
        _native.launch("pose_body_backward", pose, dict(zip(_BACKWARD, (*saved, *grads, *found), strict=True)))
        return None, None, *found


def _recorded(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Any],
    needs: Sequence[bool],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [value.view_as(value) if need else value for value, need in zip(inputs, needs, strict=True)]
        used = [(out, grad) for out, grad in zip(function(*inputs), grads, strict=True) if grad is not None]
        used = [(out, grad) for out, grad in used if out.requires_grad]
        if not used:
            return [None] * len(needs)
        wanted = [value for value, need in zip(inputs, needs, strict=True) if need]
        found = iter(
            torch.autograd.grad(
                [out for out, _ in used], wanted, [grad for _, grad in used], create_graph=keep_graph, allow_unused=True
            )
        )
    return [next(found) if need else None for need in needs]
