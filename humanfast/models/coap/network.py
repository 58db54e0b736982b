"""The compact network: a small encoder and decoder for each part."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from humanfast import ops
from humanfast.ops.mlp import tensors_of

DISTANCE_UNIT = 0.03  # metres for each unit of the decoder's output


@dataclass(frozen=True)
class CompactConfig:
    """Attributes:
    samples: fixed vertices from which each part is encoded.
    code: the width of the encoder's hidden layer.
    widths: of the decoder's hidden layers.
    bands: of Fourier features.
    """

    samples: int = 32
    code: int = 32
    widths: tuple[int, ...] = (32, 32, 32)
    bands: int = 3


class Decoder(NamedTuple):
    """The arguments of `ops.part_mlp` for a batch of posed bodies."""

    transforms: Tensor
    mlp: ops.Mlp
    biases: Tensor


class CompactNetwork(nn.Module):
    """Encodes each part from its samples in its own frame. The code acts on the decoder through its biases, and
    through an affine warp of its input, which undoes most of what shape and skinning do to a part."""

    def __init__(self, parts: int, config: CompactConfig) -> None:
        super().__init__()
        self.bands = config.bands
        sizes = (3 + 6 * config.bands, *config.widths, 1)
        self.decoder = nn.ParameterList(torch.empty(parts, out, into) for into, out in pairwise(sizes))
        self.first = nn.Parameter(torch.empty(parts, 3 * config.samples + 1, config.code))
        self.second = nn.Parameter(torch.empty(parts, config.code + 1, sum(sizes[1:]) + 12))

    @torch.no_grad()
    def initialize(self, rest: ops.PartBoxes) -> None:
        first, second = EncoderScale.of(rest, self.second.shape[2])
        for matrix in self.decoder:
            matrix.normal_(std=matrix.shape[2] ** -0.5)
        self.first.copy_(first(torch.randn_like(self.first) / self.first.shape[1] ** 0.5))
        self.second.copy_(second(torch.zeros_like(self.second)))

    def forward(self, parts: ops.PartBoxes) -> Decoder:
        transforms, biases = ops.part_encoder(parts.samples.flatten(2), parts.frames, self.first, self.second)
        return Decoder(transforms, self.mlp(), biases)

    def mlp(self) -> ops.Mlp:
        return ops.Mlp(tensors_of(self.decoder), bands=self.bands)


class EncoderScale(nn.Module):
    """Takes weights of order one to a layer of the encoder, which works in metres. Training runs through this, as a
    parametrisation; a trained model keeps only the result."""

    scale: Tensor
    offset: Tensor
    centre: Tensor | None

    def __init__(self, scale: Tensor, offset: Tensor, centre: Tensor | None = None) -> None:
        super().__init__()
        for name, value in (("scale", scale), ("offset", offset), ("centre", centre)):
            self.register_buffer(name, value)

    @classmethod
    def of(cls, rest: ops.PartBoxes, outputs: int) -> tuple[EncoderScale, EncoderScale]:
        """For the two layers: the first sees how far samples have strayed from rest, and the second begins with the
        warp that takes each part's box at rest to the cube [-1, 1]."""
        centre = rest.samples[0].flatten(1)[:, None]
        low, high = rest.boxes[0].unbind(1)
        half = (high - low) / 2 + DISTANCE_UNIT
        to_cube = torch.cat([torch.diag_embed(1 / half), (-(low + high) / 2 / half)[..., None]], 2)
        warp_scale = 0.2 * nn.functional.pad(1 / half, (0, 1), value=1.0).repeat(1, 3)
        row_scale = nn.functional.pad(torch.full_like(centre, 1 / DISTANCE_UNIT), (0, 1), value=1.0).mT
        return cls(row_scale, centre.new_zeros(()), centre), cls(
            nn.functional.pad(warp_scale[:, None], (outputs - 12, 0), value=1.0),
            nn.functional.pad(to_cube.flatten(1)[:, None], (outputs - 12, 0)),
        )

    def forward(self, free: Tensor) -> Tensor:
        scaled = free * self.scale
        return torch.cat([scaled[:, :-1], scaled[:, -1:] + self._bias_shift(scaled)], 1)

    def right_inverse(self, layer: Tensor) -> Tensor:
        return torch.cat([layer[:, :-1], layer[:, -1:] - self._bias_shift(layer)], 1) / self.scale

    def _bias_shift(self, layer: Tensor) -> Tensor:
        return self.offset if self.centre is None else -self.centre @ layer[:, :-1]
