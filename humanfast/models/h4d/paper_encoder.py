"""The compositional encoder of section 3.1, which regresses a window's codes from its points."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from humanfast.models.h4d import states as st
from humanfast.models.h4d.clouds import Clouds
from humanfast.models.h4d.code import Code, Timeline
from humanfast.models.h4d.config import H4DConfig
from humanfast.models.h4d.gru import Gru


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.inner = nn.Sequential(nn.ReLU(), nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, width))
        self.skip = nn.Linear(2 * width, width, bias=False)

    def forward(self, values: Tensor) -> Tensor:
        return self.skip(values) + self.inner(values)


class _PointNet(nn.Module):
    """After each block, every point is given the maximum over all of them."""

    def __init__(self, blocks: list[nn.Module], width: int, outputs: int) -> None:
        super().__init__()
        self.first, self.blocks, self.last = nn.Linear(3, 2 * width), nn.ModuleList(blocks), nn.Linear(width, outputs)

    def forward(self, points: Tensor) -> Tensor:
        values = self.blocks[0](self.first(points))
        for block in self.blocks[1:]:
            values = block(torch.cat([values, values.amax(-2, keepdim=True).expand_as(values)], -1))
        return self.last(values.amax(-2).relu())


class _Temporal(nn.Module):
    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.gru, self.out = Gru(inputs, hidden), nn.Linear(hidden, outputs)

    def forward(self, features: Tensor) -> Tensor:
        return self.out(self.gru(features)[0][:, -1])


class PaperEncoder(nn.Module):
    def __init__(self, config: H4DConfig, joints: int, shapes: int) -> None:
        super().__init__()
        width, self._halves = config.width, [config.detail, config.clothing]
        self.shape, self.pose = (
            _PointNet([_Residual(width) for _ in range(config.rounds)], width, outputs)
            for outputs in (shapes, 3 * joints + 4)
        )
        self.features = _PointNet(
            [nn.Sequential(nn.ReLU(), nn.Linear(2 * width, width)) for _ in range(3)], width, width
        )
        self.motion = _Temporal(width + 4, config.hidden, sum(config.components))
        self.auxiliary = _Temporal(width + 4, config.hidden, sum(self._halves))

    def forward(self, points: Tensor, centres: Tensor, is_seen: Tensor) -> tuple[Tensor, ...]:
        """Each window's shape, clothing, initial, motion and detail codes.

        Args:
            points: (W, WINDOW, N, 3), relative to `centres`, (W, WINDOW, 3).
            is_seen: (W, WINDOW). A frame that was not seen holds the nearest that was.
        """
        first = self.pose(points[:, 0])
        heading = torch.atan2(first[:, st.HEADING], 1 + first[:, -1])
        initial = torch.cat([first[:, :1], heading[:, None], first[:, 2:-4], first[:, -4:-1] + centres[:, 0]], 1)
        back = -heading.detach()
        features = self.features(st.turn(points, back[:, None]))
        features = torch.cat([features, st.turn(centres - centres[:, :1], back), is_seen[..., None].to(points)], 2)
        detail, clothing = self.auxiliary(features).split(self._halves, 1)
        return self.shape(points[:, 0]), clothing, initial, self.motion(features), detail

    def encode(self, clouds: Clouds, timeline: Timeline) -> Code:
        times, windows = timeline.times[clouds.seen], []
        for start in timeline.starts:
            gaps, nearest = (start + timeline.ticks[:, None] - times).abs().min(1)
            windows.append(self(clouds.points[nearest][None], clouds.centres[nearest][None], gaps[None] <= 0.5))
        shape, clothing, initial, motion, detail = map(torch.cat, zip(*windows, strict=True))
        return Code(shape.mean(0), clothing.mean(0), initial, motion, detail, len(timeline.times), timeline.fps)
