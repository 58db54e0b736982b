"""The compact preset's first stage: the point encoder alone, on unrelated frames."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from humanfast.models.h4d import states as st
from humanfast.models.h4d.encoder import HEADINGS, FrameEncoder, spread_out
from humanfast.models.h4d.samples import Corpus
from humanfast.training.chance import Chance

_VERTICES = 1024
_ALIGNED = 0.6  # the share of frames that face about +Z, as in the last pass. The others teach the heading.
_ASKEW = 0.3  # radians, of those
_SHARPNESS = 40.0  # of a heading's label


def heading_prior() -> Tensor:
    """(HEADINGS,): how often each is the label, up to a factor."""
    bins = math.tau * ((torch.arange(HEADINGS) / HEADINGS + 0.5) % 1 - 0.5)
    variance = _ASKEW**2 + 1 / _SHARPNESS
    return _ALIGNED * (-bins.square() / (2 * variance)).exp() / (math.tau * variance) ** 0.5 + (1 - _ALIGNED) / math.tau


class FrameObjective(nn.Module):
    def __init__(self, encoder: FrameEncoder, corpus: Corpus, batch: int) -> None:
        super().__init__()
        self.encoder, self._corpus, self._batch = encoder, corpus, batch

    def forward(self, generator: torch.Generator) -> Tensor:
        corpus, count = self._corpus, self._batch
        chance = Chance(generator, corpus.states)
        states, shape = corpus.poses(count, chance), 1.1 * chance.normal(count, corpus.body.num_shapes)
        anywhere = math.tau * (chance.uniform(count) - 0.5)
        heading = torch.where(chance.uniform(count) < _ALIGNED, _ASKEW * chance.normal(count), anywhere)
        states[:, st.HEADING] = heading
        vertices = corpus.vertices(_VERTICES, chance)
        offsets, cloth = corpus.wardrobe.draw(count, chance, vertices)
        scans = corpus.scan(states, shape, vertices, offsets, chance)
        chosen = spread_out(scans.points, scans.is_seen)
        support = scans.points.take_along_dim(chosen[..., None], 1)
        centre = support.mean(1, keepdim=True)
        found = self.encoder(support - centre)

        # Someone seen from behind has left and right exchanged, so that the labels don't wait for the heading.
        names = torch.where(heading.cos()[:, None] < 0, corpus.twins, torch.arange(len(corpus.twins)).to(corpus.twins))
        joints = (scans.joints - centre).take_along_dim(names[..., None], 1)
        parts = names.gather(1, scans.parts[chosen[:, : found.parts.shape[3]]])
        labels = -found.parts.take_along_dim(parts[None, :, None], 2).mean((2, 3))
        votes = (found.votes - joints.take_along_dim(parts[..., None], 1).mT).abs().mean((2, 3))
        errors = (found.joints - joints).norm(dim=3)
        rounds = torch.arange(1, len(errors) + 1).to(errors).square()
        by_frame = rounds @ (labels + 15 * votes + 30 * errors.mean(2)) / rounds.sum()

        is_aligned = (heading.abs() < 0.9).to(errors)
        doubt = (errors[-1].detach() * (-found.log_error).exp() + found.log_error).mean(1)
        pose = (found.pose - states[:, :-3]).abs().mean(1)
        person = (found.shape - shape).square().sum(1) / max(shape.shape[1], 1)
        person = person + 2 * (found.cloth - cloth).abs().mean(1)
        by_frame = by_frame * (0.3 + 0.7 * is_aligned) + is_aligned * (0.3 * doubt + 5 * pose + 0.3 * person)
        bins = torch.arange(HEADINGS).to(heading) * math.tau / HEADINGS
        facing = (_SHARPNESS * (heading[:, None] - bins).cos()).softmax(1)
        return by_frame.mean() + 0.7 * cross_entropy(found.heading, facing)
