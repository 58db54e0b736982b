"""The paper's section 3.5: all three fields are learnt together."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from humanfast.models.s3.config import S3Config
from humanfast.models.s3.model import S3
from humanfast.models.s3.network import Encoded, Votes, heading_likeness, heading_near
from humanfast.models.s3.observation import Sensed, facing_frames, moved, observe
from humanfast.models.s3.samples import Crowd, Example
from humanfast.models.s3.skeleton import JOINTS
from humanfast.training import ranks
from humanfast.training.clothes import Outfit
from humanfast.training.loop import Schedule, seeded, train
from humanfast.training.sensors import Chance


@dataclasses.dataclass(frozen=True)
class Batches:
    size: int = 16  # on each rank
    points: int = 256  # labelled, for each example
    reuse: int = 6  # how often an example is drawn, on average
    kept: int = 1536  # examples in memory


PRESETS = {
    "compact": (S3Config(), Schedule(steps=3600, learning_rate=0.003), Batches()),
    "paper": (
        S3Config(
            window=(2.4, 2.4),
            pixels=(512, 512),
            voxels=(64, 64, 64),
            depth=2.4,
            stem=64,
            hourglass=(256, 256, 256),
            stacks=4,
            unet=(32, 64, 128, 256),
            decoder_layers=2,
            occupancy=(1024, 512, 256, 128),
            pose=(1024, 512, 256, 128),
            skinning=(1024, 512, 256, 128),
            compass=(),
            refiner=(),
            voters=5000,
            early_fusion=False,
            guided=False,
        ),
        Schedule(steps=358_000, learning_rate=0.001),
        Batches(size=4, points=5000, reuse=2, kept=1024),
    ),
}
_POINTS_ONLY, _IMAGE_ONLY = 0.35, 0.45
_HEAT = 0.12  # the spread of a joint's heat, in metres
_SHARPNESS = 16.0  # of the compass's target: a spread of about 15°
_KNEE = 0.03  # errors count less from about this far from the surface
_MISGUIDANCE = 0.05  # the most by which the skeleton that guides the other heads is wrong


class Objective(nn.Module):
    """Calling it with a generator draws a batch and returns its loss."""

    drawn: Tensor

    def __init__(self, model: S3, crowd: Crowd, batches: Batches) -> None:
        super().__init__()
        self.network, self.skeleton, self._crowd, self._batches = model.network, model.skeleton, crowd, batches
        self.register_buffer("drawn", torch.zeros((), dtype=torch.int64))  # a checkpoint keeps the place in the crowd

    def forward(self, generator: torch.Generator) -> Tensor:
        chance, batches, like = Chance(generator), self._batches, self.network.stem.bias
        examples = self._crowd.draw(int(self.drawn) // batches.reuse, batches.kept, batches.size, chance)
        self.drawn += batches.size
        sensed, centres = _with_some_sensors(examples, chance)
        mirrored = chance.uniform(len(examples)) < 0.5
        frames, scales = _jittered(facing_frames(centres, sensed.eyes, mirrored), chance)

        # One label from each stretch of an example's, which keeps their order.
        stride = len(examples[0].labels) // batches.points
        rows = stride * torch.arange(batches.points) + chance.below(stride, batches.points)
        labels = torch.stack([example.labels for example in examples])[:, rows].to(like)
        weights = torch.stack([example.skin_weights for example in examples])[:, rows[: batches.points // 4]].to(like)
        frames, mirrored = frames.to(like), mirrored.to(like.device)
        weights = weights[..., self.skeleton.mirror[:JOINTS]].where(mirrored[:, None, None], weights)
        truth = moved(torch.stack([example.keypoints for example in examples]).to(like), frames)
        truth = self.skeleton.unmirrored(truth, mirrored)

        encoded = self.network.encode(observe(Sensed(*(x.to(like) for x in sensed)), frames, self.network.config))
        at_voters, headings = self.network.features(encoded.observation.voters, encoded), self.skeleton.heading(truth)
        compass = self.network.orient(encoded, at_voters).log_softmax(1)
        loss = -0.6 * ((_SHARPNESS * heading_likeness(headings)).softmax(1) * compass).sum(1).mean()
        votes = self.network.vote(encoded, at_voters, heading_near(compass.detach().exp(), headings))
        # With its own worst guesses as the guide, the occupancy would learn to leave doubtful limbs out.
        errors = (votes.keypoints.detach() - truth).flatten(0, 1).renorm(2, 0, _MISGUIDANCE).view_as(truth)
        guide = truth + errors * (1.5 * chance.uniform(len(truth), 1, 1)).clamp(max=1).to(like)
        places, distances = moved(labels[..., :3], frames), labels[..., 3] * scales.to(like)[:, None]
        return loss + _pose_loss(votes, encoded, truth) + self._surface_loss(encoded, guide, places, distances, weights)

    def _surface_loss(
        self, encoded: Encoded, guide: Tensor, places: Tensor, distances: Tensor, weights: Tensor
    ) -> Tensor:
        """In place of Eq. 4 and 6."""
        described = self.network.describe(places, encoded, self.skeleton, guide)
        predicted = self.network.signed_distance(described, encoded)
        logits = self.network.skinning(described.features[:, : weights.shape[1]], encoded.code)
        misfit = ((predicted / _KNEE).asinh() - (distances / _KNEE).asinh()).abs().mean()
        return 1.5 * misfit - 0.1 * (weights * logits.log_softmax(2)).sum(2).mean()


def _pose_loss(votes: Votes, encoded: Encoded, truth: Tensor) -> Tensor:
    """In place of Eq. 5: the field learns each keypoint's heat, and where it is hot, the way to the keypoint."""
    heat = (torch.cdist(truth, encoded.observation.voters).square() / (-2 * _HEAT**2)).softmax(2)
    misses = ((votes.places - truth.mT[..., None]).square().sum(1) + 1e-6).sqrt()
    dense = 4 * (heat * misses).sum(2).mean() - 0.15 * (heat * votes.logits.log_softmax(2)).sum(2).mean()
    return dense + 4 * (votes.elected - truth).norm(dim=2).mean() + 8 * (votes.keypoints - truth).norm(dim=2).mean()


def _with_some_sensors(examples: Sequence[Example], chance: Chance) -> tuple[Sensed, Tensor]:
    """A batch in which each example has its points, its picture or both, and the (B, 3) centres of its frames."""
    kinds = (torch.arange(len(examples)) + chance.uniform()) / len(examples)
    has_photo, has_points = (kinds >= _POINTS_ONLY)[:, None], (kinds < 1 - _IMAGE_ONLY)[:, None]

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(example, name) for example in examples])

    points = pad_sequence([example.points for example in examples], batch_first=True)
    counts = torch.tensor([[len(example.points)] for example in examples])
    shares = (has_points & (torch.arange(points.shape[1]) < counts)) / counts
    pixels, cameras = map(torch.stack, zip(*(example.photo for example in examples), strict=True))
    gains = torch.cat([0.8 + 0.3 * chance.uniform(len(examples), 3), torch.ones(len(examples), 1)], 1)
    photos = pixels * (gains * has_photo / 255)[..., None, None]
    sensed = Sensed(points, shares, photos, cameras, stacked("eye").where(has_photo, stacked("sensor")))
    centres = stacked("cloud_centre").where(has_points, stacked("mask_centre"))
    # A picture alone says nothing of the depth, so there the pelvis stays at the window.
    toward = torch.nn.functional.normalize(sensed.eyes - centres, dim=1)
    jitter = 0.03 * chance.normal(len(examples), 3)
    return sensed, centres + jitter - ~has_points * toward * (jitter * toward).sum(1, keepdim=True)


def _jittered(frames: Tensor, chance: Chance) -> tuple[Tensor, Tensor]:
    """The frames as a sensor that isn't level gives them, around people of other sizes; and those (B,) sizes."""
    count = len(frames)
    scales = torch.where(
        chance.uniform(count) < 0.06, 0.65 + 0.3 * chance.uniform(count), 1 + 0.04 * chance.normal(count)
    )
    turns = torch.zeros(count, 4, 4)
    turns[:, 1, [0, 2]] = chance.uniform(count, 1) * chance.normal(count, 2) * torch.tensor([0.05, 0.1])
    frames = torch.linalg.matrix_exp(turns - turns.mT) @ frames
    frames[:, :3] *= scales[:, None, None]
    return frames, scales


def train_s3(
    poses: Tensor,
    outfits: Sequence[Outfit],
    preset: tuple[S3Config, Schedule, Batches] = PRESETS["compact"],
    checkpoint: Path | None = None,
    report: Callable[[int, float], None] = lambda step, loss: None,
    device: str = "cpu",
) -> S3:
    """On the default body in (T, 24, 3) poses, in these outfits and without one."""
    config, schedule, batches = preset
    batches = dataclasses.replace(batches, kept=min(batches.kept, schedule.steps * batches.size // 20 + 1))
    with seeded(schedule.seed, torch.device("cpu")):
        model = S3(config).to(device)
    seed = schedule.seed + (ranks.rank() << 32)
    crowd = Crowd(poses, outfits, config.photo_size, 4 * batches.points, seed)
    identity = {"poses": len(poses), "outfits": [outfit.name for outfit in outfits]}
    identity |= dataclasses.asdict(config) | dataclasses.asdict(batches)
    train(Objective(model, crowd, batches), schedule, checkpoint, report, identity)
    return model.requires_grad_(False).eval()
