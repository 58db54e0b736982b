"""The model: from posed bodies to their field."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from humanfast import ops
from humanfast.body.body import Body, Posed, checked_body
from humanfast.body.checks import full_precision, tensor_like
from humanfast.body.storage import ASSETS
from humanfast.fields.field import Field
from humanfast.io.weights import Weights, load_weights, rebuilding, save_weights
from humanfast.models.coap.encoding import Encoding
from humanfast.models.coap.field import COAPField
from humanfast.models.coap.layout import paper_layout, part_layout
from humanfast.models.coap.network import CompactConfig, CompactNetwork, Decoder
from humanfast.models.coap.paper_field import PaperField
from humanfast.models.coap.paper_network import PaperConfig, PaperNetwork
from humanfast.models.coap.patches import Samples
from humanfast.ops._part_chain import encode_parts

_LAYOUT = ("joints", "offsets", "members", "samples")


class COAP(nn.Module):
    """A neural occupancy and distance field for one `Body` in any pose and shape. Calling it gives a `Field`.

    `COAP(body)` is untrained; `pretrained` and `load` give trained ones, with their weights frozen.

    Args:
        config: a `CompactConfig`, which is the default, or a `PaperConfig`.
    """

    joints: Tensor
    offsets: Tensor
    members: Tensor
    samples: Tensor
    blend: Tensor
    network: CompactNetwork | PaperNetwork

    def __init__(self, body: Body, config: CompactConfig | PaperConfig | None = None) -> None:
        checked_body(body)
        config = config or CompactConfig()
        if not isinstance(config, CompactConfig | PaperConfig):
            raise TypeError(f"config is a {type(config).__name__}, but must be a CompactConfig or a PaperConfig")
        layout = paper_layout if isinstance(config, PaperConfig) else part_layout
        self._build(layout(body, config.samples), config, body.fingerprint)
        self.to(body.template)
        if isinstance(self.network, CompactNetwork):
            self.network.initialize(self.parts_at_rest(body))

    def _build(self, layout: Mapping[str, Tensor], config: CompactConfig | PaperConfig, fingerprint: str) -> None:
        super().__init__()
        self.config, self.fingerprint = config, fingerprint
        for name in _LAYOUT:
            self.register_buffer(name, layout[name])
        if isinstance(config, CompactConfig):
            self.network = CompactNetwork(len(self.joints), config)
            return
        self.register_buffer("blend", layout["blend"])
        if not self.samples.shape == self.blend.shape == (1, len(self.joints), config.samples, 3):
            raise ValueError(f"there must be {config.samples} samples for each part")
        self.network = PaperNetwork(len(self.joints), config)

    @classmethod
    def pretrained(cls) -> COAP:
        """The bundled weights, for `Body.default()`."""
        return cls.load(ASSETS / "coap.safetensors")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> COAP:
        """Reads what `save` or `humanfast train coap` wrote."""
        tensors, config, fingerprint = load_weights(path, "coap")
        model = cls.__new__(cls)
        with rebuilding(path):
            with torch.device("meta"):
                model._build(tensors, _config_from(config), fingerprint)
            model.load_state_dict(tensors, assign=True)
        return model.requires_grad_(False).eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        config = dataclasses.asdict(self.config) | ({"preset": "paper"} if isinstance(self.config, PaperConfig) else {})
        save_weights(path, "coap", Weights(self.state_dict(), config, self.fingerprint))

    def forward(self, posed: Posed, capacity: int | None = None) -> Field:
        """Encodes a batch of posed bodies. `capacity` is that of `COAPField`, and for the compact preset alone."""
        if isinstance(self.config, PaperConfig):
            if capacity is not None:
                raise ValueError(f"capacity is {capacity}, but must be None: only the compact preset takes one")
            return PaperField(posed, self.joints, self._encode_paper(posed))
        network = self.network
        assert isinstance(network, CompactNetwork)
        self._check(posed, first := network.first)
        if encoded := encode_parts(posed.vertices, posed.transforms, self._buffers, first, network.second):
            frames, boxes, transforms, biases = encoded
            decoder = Decoder(transforms, network.mlp(), biases)
        else:
            (frames, boxes, _), decoder = self.encode(posed)
        return COAPField(posed, self.joints, frames, boxes, decoder, capacity)

    def encode(self, posed: Posed) -> tuple[ops.PartBoxes, Decoder]:
        """The parts' frames and boxes, and the arguments of `ops.part_mlp`. For the compact preset."""
        network = self.network
        if not isinstance(network, CompactNetwork):
            raise TypeError("encode is for the compact preset: call this model to get its field")
        self._check(posed, network.first)
        parts = self._parts(posed)
        return parts, network(parts)

    def _encode_paper(self, posed: Posed, samples: Samples | None = None) -> Encoding:
        assert isinstance(self.network, PaperNetwork) and isinstance(self.config, PaperConfig)
        self._check(posed, self.blend)
        frames, boxes, _ = self._parts(posed)
        with full_precision(frames):
            clouds = (samples or Samples(self.samples, self.blend)).in_frames(posed.vertices, frames)
        return Encoding(self.network, frames, boxes, clouds, self.config.padding)

    def _check(self, posed: Posed, weights: Tensor) -> None:
        if not isinstance(posed, Posed):
            raise TypeError(f"posed is a {type(posed).__name__}, but must be what calling a Body returns")
        if posed.body.fingerprint != self.fingerprint:
            raise ValueError(
                "these COAP weights were trained for another body: "
                "train for this one with `humanfast train coap --body FILE`"
            )
        tensor_like("posed", posed.vertices, weights, "model")

    def parts_at_rest(self, body: Body) -> ops.PartBoxes:
        return self._parts(body(body.template.new_zeros(1, body.num_joints, 3)))

    def _parts(self, posed: Posed) -> ops.PartBoxes:
        chosen = self.samples if isinstance(self.config, CompactConfig) else self.joints.new_empty(len(self.joints), 0)
        return ops.part_boxes(posed.vertices, posed.transforms, self.joints, self.offsets, self.members, chosen)


def _config_from(saved: Mapping[str, Any]) -> CompactConfig | PaperConfig:
    fields = dict(saved)
    preset = fields.pop("preset", "compact")
    if preset == "paper":
        return PaperConfig(**fields)
    if preset != "compact":
        raise ValueError(f"there is no preset {preset!r}")
    return CompactConfig(**fields)
