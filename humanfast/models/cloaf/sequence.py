"""Frees a sequence of poses, frame after frame, and keeps it smooth."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from humanfast import ops
from humanfast.models.cloaf.detours import Wanted, widen_detours
from humanfast.models.cloaf.flow import nearest_equivalent
from humanfast.models.cloaf.freeing import FAR, Freer
from humanfast.models.cloaf.guard import State
from humanfast.models.cloaf.layout import without_root

_NEAR = 0.2  # seconds: frames further than this from a collision are never changed
_JOLT = 10.0  # metres a second squared that a correction may add to any joint, before it is eased
_LEAST_JOLT = 0.003  # metres in a second difference: contacts are no more exact than this
_HIDDEN = 0.25  # of a joint's own acceleration
_WORTH_EASING = 0.9
_EASINGS = 10
_LEAST_TREMOR = 0.015  # radians
_WIDEST_TREMOR = 0.15  # radians: more is a cut, or a glitch that must not spread


def free_sequence(
    freer: Freer, given: Tensor, translation: Tensor, fps: float, smoothing: float, report: Callable[[int], None]
) -> Tensor:
    """From (T, J, 3) poses to the freed ones, with the root at rest."""
    guard, poses = freer.guard, without_root(given)
    colliding = ~guard.are_clean(poses)
    targets = poses.clone()
    if smoothing:
        beside = _within(colliding, 1)[2:-2].nonzero()[:, 0] + 2
        targets[beside] -= smoothing * _tremor(poses, beside)
    changed = (targets != poses).flatten(1).any(1)
    to_free = colliding.masked_scatter(changed, ~guard.are_clean(targets[changed]))

    result, state, last = targets.clone(), None, -1
    for frame in to_free.nonzero()[:, 0].tolist():
        if frame != last + 1:
            state = State(result[frame - 1 : frame], True)
        state, last = freer.free(targets[frame : frame + 1], state), frame
        result[frame] = state.pose[0] if state.is_clean or not freer.contacts else poses[frame]
        report(frame + 1)
    if freer.contacts and len(poses) > 2:
        _come_back(freer, result, targets, to_free)
        reach, limit = max(1, round(_NEAR * fps)), max(_JOLT / fps**2, _LEAST_JOLT)
        _ease(freer, result, targets, _within(colliding, reach), limit)
        wanted = Wanted(targets, given[:, :1], translation)
        widen_detours(guard, result, wanted, _within(colliding, reach), reach, 2 * limit)
    report(len(poses))
    return result


def _within(marked: Tensor, frames: int) -> Tensor:
    return max_pool1d(marked[None].float(), 2 * frames + 1, 1, frames)[0] > 0


def _tremor(poses: Tensor, frames: Tensor) -> Tensor:
    """What a fourth difference finds: all of a shake from frame to frame, and next to nothing of real movement. It is
    zero unless most joints shake, as an estimator's do: where only a few do, they often cancel each other."""
    around = [nearest_equivalent(poses[frames + gap], poses[frames]) for gap in range(-2, 3)]
    tremor = (torch.stack(around).diff(n=4, dim=0)[0] / 16).clamp(-_WIDEST_TREMOR, _WIDEST_TREMOR)
    typical = tremor.norm(dim=2, keepdim=True).median(1, keepdim=True).values
    return tremor * (typical / _LEAST_TREMOR - 1).clamp(0, 1)


def _come_back(freer: Freer, result: Tensor, targets: Tensor, freed: Tensor) -> None:
    """A limb that was held on one side until it jumped may have a nearer way on the other. So a frame that is much
    further off than the next one is freed again, backwards in time."""
    state, later = None, -1
    for frame in reversed(freed[:-1].nonzero()[:, 0].tolist()):
        own, next_ones = freer.guard.gaps(result[frame : frame + 2], targets[frame : frame + 2])
        if own.max() < FAR + next_ones.max():
            continue
        start = state if later == frame + 1 else State(result[frame + 1 : frame + 2], True)
        other = freer.free(targets[frame : frame + 1], start)
        if other.is_clean and freer.guard.gaps(other.pose, targets[frame : frame + 1]).norm() < own.norm():
            result[frame], state, later = other.pose[0], other, frame


def _ease(freer: Freer, result: Tensor, targets: Tensor, may_change: Tensor, limit: float) -> None:
    """Where a contact begins, or a limb slips round another, the correction jumps. This spreads each jump over the
    frames around it, as far as they stay clean."""
    rig = freer.flow.samples.rig

    def jolts(run: Tensor, frames: Tensor) -> Tensor:
        """(3, J): the second differences of the joints' shifts, beyond what the motion's own would hide."""
        moved, given = ops.forward_kinematics(
            torch.cat([run, targets[frames]]), rig.rest_joints, rig.parents
        ).joints.chunk(2)
        return ((moved - given).diff(n=2, dim=0).norm(dim=2) - _HIDDEN * given.diff(n=2, dim=0).norm(dim=2)).relu()

    pending = may_change & _within((result != targets).flatten(1).any(1), 2)
    for sweep in range(_EASINGS):
        eased, frames = torch.zeros_like(pending), pending.nonzero()[:, 0].tolist()
        for frame in reversed(frames) if sweep % 2 else frames:
            around = torch.arange(frame - 2, frame + 3, device=result.device).clamp(0, len(result) - 1)
            run = result[around]
            before = jolts(run, around)
            if before.max() < limit:
                continue
            corrections = nearest_equivalent(run, targets[around]) - targets[around]
            wraps = (nearest_equivalent(targets[around], targets[frame]) - targets[around]).norm(
                dim=2, keepdim=True
            ) > 1
            corrections = corrections.where(~wraps, corrections[2])
            # This makes the sum of the squared second differences least.
            wish = (targets[frame] + corrections[2] - corrections.diff(n=4, dim=0)[0] / 6)[None]
            run[2] = wish[0]
            enough = _WORTH_EASING * before.square().sum()
            if jolts(run, around).square().sum() > enough:
                continue
            state = freer.push_out(wish)
            if not state.is_clean:
                state = freer.guard.retreat(wish, nearest_equivalent(result[frame], wish))
            run[2] = state.pose[0]
            if state.is_clean and jolts(run, around).square().sum() <= enough:
                result[frame], eased[frame] = run[2], True
        pending = may_change & _within(eased, 2)
