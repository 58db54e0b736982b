"""The residual PointNet of COAP's paper on the CPU, without gradients."""

from __future__ import annotations

import torch
from torch import Tensor

from humanfast.ops import _native


def pool_clouds(
    clouds: Tensor, lift: Tensor, lift_bias: Tensor, blocks: list[list[Tensor]], find_winners: bool
) -> tuple[Tensor, Tensor]:
    """From (G, S, 3) to the last block's (G, W) maxima, and (G, S), which points reach some maximum, if that is asked.

    A block is the weight and bias of each of its two layers, and its shortcut. The first's is from the point: (W, 3).
    """
    pooled = clouds.new_empty(len(clouds), len(lift) // 2)
    winners = clouds.new_zeros(clouds.shape[:2], dtype=torch.int32)
    arguments = {"clouds": clouds, "lift": lift, "lift_bias": lift_bias, "blocks": blocks, "pooled": pooled}
    _native.launch("pool_clouds", clouds, arguments | {"winners": winners if find_winners else None})
    return pooled, winners.bool()
