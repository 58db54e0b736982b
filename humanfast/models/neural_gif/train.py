"""The three stages of the paper's section 3.5."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from humanfast import ops
from humanfast.body.body import Body
from humanfast.models.neural_gif.model import NeuralGIF
from humanfast.models.neural_gif.network import Canonical, Conditioned, NeuralGIFConfig
from humanfast.models.neural_gif.parts import HULL_REACH, REACH
from humanfast.models.neural_gif.samples import Samples, Source
from humanfast.models.neural_gif.skeleton import Skeleton
from humanfast.training import ranks
from humanfast.training.loop import Schedule, seeded, stage_files, train_stages

_DEEP = (256,) * 8
PRESETS = {
    "compact": (NeuralGIFConfig(), Schedule(steps=3000, learning_rate=0.008)),
    "paper": (
        NeuralGIFConfig(
            skinning="joints",
            weights=_DEEP[:4],
            hull=(),
            displacement=_DEEP[:4],
            shape_displacement=_DEEP[:4],
            distance=_DEEP,
            normal=_DEEP,
            bands=8,
            code=72,
            gravity=False,
        ),
        Schedule(steps=200_000, learning_rate=5e-4),
    ),
}
_STAGE_ENDS = (0.04, 0.5, 1.0)  # as shares of the steps
_BODIES, _POINTS = 12, 640
_KNEE = 0.004  # errors count less from about this far from the surface, in metres
_GUIDANCE = 0.05  # how much the body's own weights still count in the second stage
_STILLNESS = 20.0  # the weight of Eq. 8, per m²
_SLACK = 0.005  # how far past anything seen in training the surface may reach, in metres


class Objective(nn.Module):
    """Calling it with a generator draws a batch and returns the loss of its stage."""

    def __init__(self, model: NeuralGIF, source: Source) -> None:
        super().__init__()
        self.skeleton, self.network, self.source, self.stage = model.skeleton, model.network, source, 1

    def begin(self, stage: int) -> Objective:
        """1: the skin weights alone. 2: those and the distance. 3: all but the weights."""
        self.stage, network = stage, self.network
        network.requires_grad_(stage > 1)
        for module, stages in (
            (network.skinning, (1, 2)),
            (network.hull, (1, 2)),
            (network.displacement, (3,)),
            (network.normal, (3,)),
        ):
            if module is not None:
                module.requires_grad_(stage in stages)
        return self

    def forward(self, generator: torch.Generator) -> Tensor:
        if self.stage == 1:
            frame = self.skeleton(self.source.bodies(_BODIES, generator))
            return self._weights_loss(self.network.condition(frame), _POINTS, generator)
        with torch.no_grad():
            posed, samples = self.source.draw(_BODIES, _POINTS, generator)
            frame = self.skeleton(posed)
            is_asked = ops.box_distance(samples.points, frame.to_parts, frame.boxes) < REACH
        state = self.network.condition(frame)
        located = self.network.locate(samples.points, state)
        canonical = self.network.canonical(located, state, self.skeleton, displace=self.stage == 3)
        loss = (_distance_errors(self.network.signed_distance(canonical), samples, REACH) * is_asked).mean()
        if self.stage == 2:
            loss = loss + _GUIDANCE * self._weights_loss(state, _POINTS // 4, generator)
            if self.network.hull is not None:
                loss = loss + (_distance_errors(located[..., 3], samples, HULL_REACH) * is_asked).mean()
        if canonical.displacement is not None:
            loss = loss + _STILLNESS * canonical.displacement.square().sum(2).mean()
        if self.stage == 3:
            near = slice(None), slice(_POINTS // 4)
            normals = self.network.normals(
                Canonical(canonical.weights[near].detach(), canonical.inputs[near].detach(), None), frame
            )
            loss = loss + ((1 - (normals * samples.normals[near]).sum(2)) * ~samples.buried[near]).mean()  # Eq. 7
        return loss

    def _weights_loss(self, state: Conditioned, count: int, generator: torch.Generator) -> Tensor:
        """The cross-entropy with the body's own weights, near its skin."""
        vertices, network = state.frame.vertices, self.network
        chosen = torch.randint(vertices.shape[1], (count,), generator=generator).to(vertices.device)
        points = vertices[:, chosen] + 0.01 * torch.randn(len(vertices), count, 3, generator=generator).to(vertices)
        truth, loss = self.skeleton.weights[chosen].T, points.new_zeros(())
        if network.skinning is not None:
            loss = loss - (network.skinning(points, state.skinning).log_softmax(1) * truth).sum(1).mean()
        if network.hull is not None and state.hull is not None:
            owner = self.skeleton.owner[chosen].expand(len(points), -1)
            loss = loss + nn.functional.cross_entropy(network.hull.of_parts(points, state.hull) / -_KNEE, owner)
        return loss


def train_neural_gif(
    body: Body,
    source: Source,
    config: NeuralGIFConfig | None = None,
    schedule: Schedule | None = None,
    checkpoint: Path | None = None,
    report: Callable[[int, float], None] = lambda step, loss: None,
) -> NeuralGIF:
    """On the body's device. The source decides whether the model is for many shapes. The stages share the schedule's
    steps, and each has its own file of `stage_checkpoints`."""
    config, schedule = config or NeuralGIFConfig(), schedule or PRESETS["compact"][1]
    config = dataclasses.replace(config, many_shapes=source.many_shapes)
    if source.is_bare:  # skin neither hangs nor folds
        config = dataclasses.replace(config, gravity=False, displacement_bands=min(config.displacement_bands, 4))
    with seeded(schedule.seed, body.template.device):
        model = NeuralGIF(body, config)
    _fit_margins(model.skeleton, source)
    objective = Objective(model, source)
    identity = {"body": body.fingerprint, "examples": len(source), "all_steps": schedule.steps}
    identity |= {"margins": round(float(model.skeleton.margins.abs().sum()), 3), **dataclasses.asdict(config)}

    ranks.join(body.template.device)
    first = 2 if config.skinning == "nearest" and not config.hull else 1  # stage 1 would have nothing to learn
    staged = dataclasses.replace(schedule, seed=3 * schedule.seed + 1)
    train_stages(objective.begin, _STAGE_ENDS, staged, checkpoint, report, identity, first)
    model.network.requires_grad_(False)
    return model.eval()


def stage_checkpoints(checkpoint: Path) -> list[Path]:
    return stage_files(checkpoint, len(_STAGE_ENDS))


@torch.no_grad()
def _fit_margins(skeleton: Skeleton, source: Source) -> None:
    """Widens the body's boxes until they hold the surfaces. A vertex counts for the part of the nearest skin."""
    reach = torch.zeros_like(skeleton.margins).flatten(1)
    for posed, vertices, _ in source.survey():
        to_parts, boxes = skeleton.body_boxes(posed)
        is_outside = ops.box_distance(vertices, to_parts, boxes + _signed(reach)) > 0
        body, vertex = is_outside.nonzero().unbind(1)
        nearest = ops.nearest_neighbors(vertices.where(is_outside[..., None], torch.nan), posed.vertices).indices
        part = skeleton.owner[nearest[body, vertex]]
        frames, (low, high) = to_parts[body, part], boxes[body, part].unbind(1)
        local = (frames[..., :3] * vertices[body, vertex, None]).sum(2) + frames[..., 3]
        reach.scatter_reduce_(0, part[:, None].expand(-1, 6), torch.cat([low - local, local - high], 1), "amax")
    skeleton.margins.copy_(_signed(reach + _SLACK))


def _signed(reach: Tensor) -> Tensor:
    return torch.stack([-reach[:, :3], reach[:, 3:]], 1)


def _compress(distance: Tensor) -> Tensor:
    """Steep at the surface, where an error changes the occupancy, and still rising at any depth."""
    scaled = distance / _KNEE
    return scaled / (1 + scaled.abs()) + 0.1 * scaled


def _distance_errors(predicted: Tensor, samples: Samples, reach: float) -> Tensor:
    """Eq. 7, except where the label is only a bound."""
    far = 1.25 * reach  # a greater distance need only be known to be greater
    excess = _compress(predicted) - _compress(samples.distance.clamp(max=far))
    return torch.where(
        samples.buried, excess.relu(), torch.where(samples.distance >= far, excess.neg().relu(), excess.abs())
    )
