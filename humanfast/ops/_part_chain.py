"""The compact COAP on the CPU without gradients: the box and network ops, chained in one call for each step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from humanfast.ops import _native
from humanfast.ops._op import can_chain
from humanfast.ops.mlp import Mlp, PartUnion, chain_arguments


def encode_parts(
    vertices: Tensor, transforms: Tensor, layout: Mapping[str, Any], first: Tensor, second: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """`part_boxes`, with its other arguments in `layout`, and then `part_encoder`: the frames, boxes, transforms and
    biases. None where a chain can't serve, or the arguments don't fit."""
    if not (can_chain((vertices, transforms, first, second)) and second.ndim == 3 and second.shape[2] >= 12):
        return None
    bodies, (parts, _, outputs), new = len(vertices), second.shape, vertices.new_empty
    frames, boxes, biases = new(bodies, parts, 3, 4), new(bodies, parts, 2, 3), new(bodies, parts, outputs - 12)
    warps = torch.empty_like(frames)
    given = {"vertices": vertices, "transforms": transforms, "first": first, "second": second, **layout}
    try:
        _native.launch("encode_parts", frames, dict(given, frames=frames, boxes=boxes, warps=warps, biases=biases))
    except ValueError:
        return None
    return frames, boxes, warps, biases


class Lengths(NamedTuple):
    """In metres."""

    margin: float  # how far past its box a part may be negative
    reach: float  # how far from the skin the network measures distance
    unit: float  # of the network's output


class PartChain:
    """Queries of encoded parts. Points are (B or 1, N, 3)."""

    def __init__(
        self, frames: Tensor, boxes: Tensor, warps: Tensor, mlp: Mlp, biases: Tensor, lengths: Lengths
    ) -> None:
        self._arguments = chain_arguments(mlp)
        self._arguments.update(lengths._asdict(), frames=frames, boxes=boxes, warps=warps, biases=biases)
        self._tensors, self._bodies = (frames, boxes, warps, biases, *mlp.weights), frames.shape[0]

    def serves(self, *given: Tensor) -> bool:
        return can_chain(given + self._tensors)

    def union(self, points: Tensor, reach: float, clips: bool) -> PartUnion:
        """`part_mlp` on the points within `reach` of each box."""
        values = points.new_empty(self._bodies, points.shape[1])
        winners = torch.empty_like(values, dtype=torch.int32)
        self._launch("unite_parts", points=points, reach=reach, clips=clips, values=values, winners=winners)
        return PartUnion(values, winners)

    def signed_distance(self, points: Tensor) -> Tensor:
        distances = points.new_empty(self._bodies, points.shape[1])
        self._launch("measure_parts", points=points, distances=distances)
        return distances

    def least_between(self, start: Tensor, end: Tensor, vertices: Tensor, gap: float, short: float) -> Tensor:
        """Of samples `gap` apart. If a segment is not `short`, all are first trimmed to the vertices' bounds."""
        least = start.new_empty(self._bodies, start.shape[1])
        self._launch("measure_segments", start=start, end=end, vertices=vertices, gap=gap, short=short, least=least)
        return least

    def _launch(self, chain: str, **given: Any) -> None:
        _native.launch(chain, self._tensors[0], self._arguments | given)
