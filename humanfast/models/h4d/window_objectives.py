"""What is trained on whole windows: the compact preset's second stage, and both of the paper's."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from humanfast.models.h4d import states as st
from humanfast.models.h4d.decoder import Decoder, skin
from humanfast.models.h4d.motion_model import relative
from humanfast.models.h4d.paper_encoder import PaperEncoder
from humanfast.models.h4d.samples import Corpus
from humanfast.training.chance import Chance

_OFFSET_WEIGHT = 30.0  # Eq. 4
_DRESSED = 8  # windows in a step that have a frame dressed
_NOISES = (0.001, 0.004)  # metres of skin, for each number of a state


class CompensationObjective(nn.Module):
    """Motion-Comp and Shape-Comp learn to decode the codes that are solved from noisy and incomplete windows."""

    def __init__(self, decoder: Decoder, corpus: Corpus, batch: int) -> None:
        super().__init__()
        self.decoder, self._corpus, self._batch = decoder, corpus, batch
        linear, ticks = decoder.linear, torch.arange(st.WINDOW, device=corpus.states.device)
        self._projections = []
        for is_seen in (ticks >= 0, ticks % 3 == 1, ticks < 20):
            rows = (linear.design() * linear.scales[:, None] * is_seen[:, None, None]).flatten(0, 1)
            for noise in _NOISES:
                normal = (rows.T @ rows / noise**2 + linear.prior_precision).double()
                self._projections.append((noise, torch.linalg.solve(normal, rows.T.double() / noise**2).to(rows)))

    def forward(self, generator: torch.Generator) -> Tensor:
        corpus, linear, body = self._corpus, self.decoder.linear, self._corpus.body
        chance = Chance(generator, corpus.states)
        truth = corpus.windows(self._batch, chance)
        truth = relative(truth, truth[:, 0])
        usual, codes = linear(*linear.prior_mean[None].split(linear.sizes, 1)), []
        for some, (noise, projection) in zip(
            truth.tensor_split(len(self._projections)), self._projections, strict=True
        ):
            seen = (some - usual) * linear.scales + noise * chance.normal(*some.shape)
            codes.append(linear.prior_mean + seen.flatten(1) @ projection.T)
        found = self.decoder.windows(*torch.cat(codes).split(linear.sizes, 1))
        found_joints, true_joints = (st.kinematics(body, windows.flatten(0, 1)).joints for windows in (found, truth))
        loss = (found_joints - true_joints).norm(dim=2).mean() + 0.02 * (found - truth).abs().mean()
        dressed = truth[:_DRESSED]
        when = torch.arange(len(dressed)), chance.below(st.WINDOW, len(dressed)).cpu()
        offsets, cloth = corpus.wardrobe.draw_draped(st.to_pose(dressed[when]).unsqueeze(1), chance)
        latents = self.decoder.shape_comp.latents(cloth + 0.03 * chance.normal(*cloth.shape), dressed, body)
        return 100 * loss + 10 * _OFFSET_WEIGHT * (self.decoder.shape_comp(latents[when]) - offsets[:, 0]).abs().mean()


class PaperObjective(nn.Module):
    """Eq. 4. The first stage decodes with the linear motion model alone, and the second with everything."""

    def __init__(
        self, encoder: PaperEncoder, decoder: Decoder, corpus: Corpus, points: int, batch: int, stage: int
    ) -> None:
        super().__init__()
        self.encoder, self.decoder = encoder, decoder
        self._corpus, self._points, self._batch, self._stage = corpus, points, batch, stage

    def forward(self, generator: torch.Generator) -> Tensor:
        body = self._corpus.body
        truth, true_shape, offsets, (shape, clothing, initial, motion, detail) = self.encoded(generator)

        def vertices(windows: Tensor, shapes: Tensor) -> Tensor:
            states, shapes = windows.flatten(0, 1), shapes.repeat_interleave(st.WINDOW, 0)
            return skin(body, st.to_pose(states), shapes, states[:, -3:], shapes.new_zeros(()))

        loss = (shape - true_shape).square().sum(1).mean()
        if self._stage == 1:
            found = self.decoder.linear(initial, motion, torch.zeros_like(detail))
        else:
            found = self.decoder.windows(initial, motion, detail)
            latents = self.decoder.shape_comp.latents(clothing, found, body).flatten(0, 1)
            loss = loss + _OFFSET_WEIGHT * (self.decoder.shape_comp(latents) - offsets).abs().sum(2).mean()
        return loss + (vertices(found, shape) - vertices(truth, true_shape)).abs().sum(2).mean()

    def encoded(self, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...]]:
        """A batch's true states, shapes and offsets, and the codes that the encoder gives it."""
        corpus, count = self._corpus, self._batch
        chance = Chance(generator, corpus.states)
        truth, anchor = corpus.windows(count, chance), corpus.states.new_zeros(count, corpus.states.shape[1])
        anchor[:, st.HEADING] = math.tau * chance.uniform(count)
        truth, shape = relative(relative(truth, truth[:, 0]), anchor), chance.normal(count, corpus.body.num_shapes)
        states, ids = truth.flatten(0, 1), corpus.vertices(self._points, chance)
        offsets = corpus.wardrobe.draw_draped(st.to_pose(states).unflatten(0, (count, -1)), chance)[0].flatten(0, 1)
        scans = corpus.scan(states, shape.repeat_interleave(st.WINDOW, 0), ids, offsets[:, ids], chance)
        repeats = torch.arange(self._points, device=ids.device) % scans.is_seen.sum(1, keepdim=True)
        chosen = (~scans.is_seen).byte().argsort(dim=1, stable=True).gather(1, repeats)
        points = scans.points.take_along_dim(chosen[..., None], 1).unflatten(0, (count, -1))

        ticks = torch.arange(st.WINDOW, device=ids.device)
        is_seen = chance.uniform(count, st.WINDOW) < (3 * chance.uniform(count, 1)).clamp(min=0.3)
        is_seen &= ticks < 15 + chance.below(60, count, 1)
        nearest = ((ticks[:, None] - ticks).abs() + st.WINDOW * ~is_seen[:, None]).argmin(2)
        points = points.take_along_dim(nearest[..., None, None], 1)
        centres = points.median(2).values
        return truth, shape, offsets, self.encoder(points - centres[:, :, None], centres, is_seen)
