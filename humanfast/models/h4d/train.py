"""The two stages of the paper's section 3.5."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from humanfast.models.h4d import states as st
from humanfast.models.h4d.config import H4DConfig
from humanfast.models.h4d.encoder import FrameEncoder
from humanfast.models.h4d.frame_objective import FrameObjective
from humanfast.models.h4d.model import H4D
from humanfast.models.h4d.samples import Corpus
from humanfast.models.h4d.window_objectives import CompensationObjective, PaperObjective
from humanfast.training import ranks
from humanfast.training.chance import Chance
from humanfast.training.loop import Schedule, seeded, stage_files, train_stages

PRESETS = {
    "compact": (H4DConfig(), Schedule(steps=6400, learning_rate=4e-3)),
    "paper": (
        H4DConfig(
            encoder="paper",
            width=128,
            rounds=5,
            points=8192,
            components=(4, 86, 8),
            detail=96,
            clothing=32,
            hidden=512,
            graph=((108, 512), (431, 256), (1723, 128), (6890, 64)),
            batch=(16, 4),
        ),
        Schedule(steps=400_000, learning_rate=1e-4),
    ),
}
_FIRST_SHARE = {"frames": 15 / 16, "paper": 0.25}  # of the steps
_WINDOWS_A_COMPONENT = 50
_WOBBLE, _WOBBLE_TICKS = 0.25, 4.0
_STANCE = 0.08  # radians


def train_h4d(
    corpus: Corpus,
    config: H4DConfig | None = None,
    schedule: Schedule | None = None,
    checkpoint: Path | None = None,
    report: Callable[[int, float], None] = lambda step, loss: None,
) -> H4D:
    """On the device of the corpus's body. The stages share the schedule's steps, and each has its own file of
    `stage_checkpoints`."""
    config, schedule, body = config or H4DConfig(), schedule or PRESETS["compact"][1], corpus.body
    ranks.join(body.template.device)
    with seeded(schedule.seed, body.template.device):
        model = H4D(body, config)
        learn_statistics(model, corpus, Chance(torch.Generator().manual_seed(schedule.seed), body.template))
    ranks.copy_from_first(model._decoder.buffers())
    identity = {"body": body.fingerprint, "frames": len(corpus.states), "outfits": len(corpus.wardrobe.offsets)}
    identity |= {"all_steps": schedule.steps, **dataclasses.asdict(config)}

    shares, staged = (_FIRST_SHARE[config.encoder], 1), dataclasses.replace(schedule, seed=2 * schedule.seed)
    train_stages(functools.partial(stage_objective, model, corpus), shares, staged, checkpoint, report, identity)
    model.requires_grad_(False)
    if isinstance(objective := stage_objective(model, corpus, 2), PaperObjective):
        generator, batches = torch.Generator().manual_seed(schedule.seed), 1 + 8 * config.clothing // config.batch[1]
        model._decoder.shape_comp.learn_prior(torch.cat([objective.encoded(generator)[3][1] for _ in range(batches)]))
    return model.eval()


def stage_checkpoints(checkpoint: Path) -> list[Path]:
    return stage_files(checkpoint, 2)


def stage_objective(model: H4D, corpus: Corpus, stage: int) -> nn.Module:
    encoder, decoder, batch = model._encoder, model._decoder, model.config.batch[stage - 1]
    if not isinstance(encoder, FrameEncoder):
        return PaperObjective(encoder, decoder, corpus, model.config.points, batch, stage)
    if stage == 1:
        return FrameObjective(encoder, corpus, batch)
    objective = CompensationObjective(decoder, corpus, batch)
    objective.add_module("encoder", encoder.requires_grad_(False))  # so that this stage's checkpoint holds it too
    return objective


def learn_statistics(model: H4D, corpus: Corpus, chance: Chance) -> None:
    """The linear motion model, and the priors on the codes."""
    body, decoder = model.body, model._decoder
    pose = st.without_heading(corpus.states.mean(0, keepdim=True))
    jacobian = body.pose_jacobian(pose, corpus.vertices(1000, chance), by_translation=True)[0]
    scales = (3 * jacobian.square().mean(0)).sqrt().clamp(min=0.01)
    windows = corpus.windows(_WINDOWS_A_COMPONENT * len(decoder.linear.basis), chance)
    decoder.linear.learn(_loosened(windows, chance), scales)
    if model.config.encoder == "frames":
        decoder.shape_comp.learn_prior(corpus.wardrobe.draw(1000, chance, corpus.vertices(1, chance))[1])


def _loosened(windows: Tensor, chance: Chance) -> Tensor:
    """With a smooth wobble and a constant bend in every joint, so that the model allows more than the corpus shows."""
    ticks = torch.arange(st.WINDOW).to(windows)
    blur = nn.functional.normalize((-((ticks[:, None] - ticks) / _WOBBLE_TICKS).square()).exp(), dim=1)
    spread = _WOBBLE * (windows[:, 8] - windows[:, 0]).std(0) + 0.01
    windows = windows + blur @ chance.normal(*windows.shape) * spread
    windows[..., :-3] += _STANCE * chance.normal(len(windows), 1, windows.shape[2] - 3)
    return windows
