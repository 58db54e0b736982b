"""Random poses that are harder than a corpus."""

from __future__ import annotations

import torch
from torch import Tensor

from humanfast.body.checks import require_finite


class PoseSampler:
    """Draws from (T, J, 3) poses, favouring the rare ones, then mixes, exaggerates and jitters them.

    Motion capture is mostly standing and walking, and leaves some joints, such as the hands and collars, still.
    """

    def __init__(self, poses: Tensor, parents: Tensor) -> None:
        if not isinstance(poses, Tensor):
            raise TypeError(f"poses is a {type(poses).__name__}, but must be a tensor")
        if poses.shape[1:] != (len(parents), 3) or not len(poses):
            raise ValueError(f"poses has shape {tuple(poses.shape)}, but must be (T, {len(parents)}, 3), with T > 0")
        require_finite("poses", poses)
        self._poses = poses.detach().cpu()
        rarity = (self._poses - self._poses.mean(0))[:, 1:].flatten(1).square().sum(1)
        rarity = rarity.clamp(max=rarity.kthvalue(1 + 9 * (len(rarity) - 1) // 10).values)  # the rarest are glitches
        self._ends = (rarity + 0.25 * rarity.mean() + 1e-6).double().cumsum(0)
        # A limb is a run of joints between branchings.
        tree, limbs = parents.tolist(), [0]
        for joint, parent in enumerate(tree[1:], 1):
            limbs.append(limbs[parent] if tree.count(parent) == 1 else joint)
        self._limbs = torch.tensor(limbs)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, J, 3)."""
        joints = len(self._limbs)

        def uniform(*size: int) -> Tensor:
            return torch.rand(count, *size, generator=generator)

        frames = torch.searchsorted(self._ends, uniform(joints) * self._ends[-1]).clamp(max=len(self._ends) - 1)
        mixed = uniform(1) < 0.5  # these take each limb from another frame
        pose = self._poses[torch.where(mixed, frames[:, self._limbs], frames[:, :1]), torch.arange(joints)]
        gain = torch.where(uniform(1, 1) < 0.1, uniform(1, 1), 0.85 + 0.35 * uniform(joints, 1))
        spread = 0.4 * uniform(1, 1) * uniform(joints, 1)
        return pose * gain + spread * torch.randn(pose.shape, generator=generator)
