"""The paper's encoder: one residual PointNet for all parts. Its parameters have the released checkpoints' names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from humanfast.body.checks import full_precision
from humanfast.ops._cloud_chain import pool_clouds
from humanfast.ops._op import can_chain

_BLOCKS = ("block_0", "block_1", "block_3", "block_4")  # the checkpoints have no block_2


def _block(width: int) -> nn.ModuleDict:
    last = nn.Linear(width, width)
    nn.init.zeros_(last.weight)
    first, shortcut = nn.Linear(2 * width, width), nn.Linear(2 * width, width, bias=False)
    return nn.ModuleDict({"fc_0": first, "fc_1": last, "shortcut": shortcut})


class PointNet(nn.Module):
    """From (G, S, 3) clouds to (G, `width`) codes. Each block after the first sees a point's features and, behind
    them, their maximum over the cloud."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.fc_pos = nn.Linear(3, 2 * width)
        for name in _BLOCKS:
            self.add_module(name, _block(width))
        self.fc_c = nn.Linear(width, width)

    def forward(self, clouds: Tensor) -> Tensor:
        return _encode(dict(self.named_parameters()), clouds)


def _blocks(weights: Mapping[str, Tensor]) -> list[list[Tensor]]:
    """Each one's two layers and shortcut. The first's shortcut is linear in the point, and is folded into `fc_pos`."""
    names = ("fc_0.weight", "fc_0.bias", "fc_1.weight", "fc_1.bias", "shortcut.weight")
    blocks = [[weights[f"{block}.{name}"] for name in names] for block in _BLOCKS]
    bias, shortcut = blocks[0][3:]
    blocks[0][3:] = bias + shortcut @ weights["fc_pos.bias"], shortcut @ weights["fc_pos.weight"]
    return blocks


def _features(weights: Mapping[str, Tensor], clouds: Tensor) -> Iterator[Tensor]:
    """(G, S, C) after each block."""
    (first, first_bias, second, second_bias, shortcut), *blocks = _blocks(weights)
    hidden = linear(linear(clouds, weights["fc_pos.weight"], weights["fc_pos.bias"]).relu_(), first, first_bias).relu()
    yield (features := linear(hidden, second, second_bias) + linear(clouds, shortcut))
    for first, first_bias, second, second_bias, shortcut in blocks:
        (first, first_pooled), (shortcut, shortcut_pooled) = first.chunk(2, 1), shortcut.chunk(2, 1)
        pooled = features.max(1, keepdim=True).values
        hidden = (linear(features.relu(), first) + linear(pooled.relu(), first_pooled, first_bias)).relu_()
        features = linear(hidden, second) + linear(features, shortcut) + linear(pooled, shortcut_pooled, second_bias)
        yield features


def _code(weights: Mapping[str, Tensor], pooled: Tensor) -> Tensor:
    return linear(pooled.relu(), weights["fc_c.weight"], weights["fc_c.bias"])


def _encode(weights: Mapping[str, Tensor], clouds: Tensor) -> Tensor:
    """The plain, differentiable form."""
    *_, features = _features(weights, clouds)
    return _code(weights, features.max(1).values)


@torch.no_grad()
def _scan(weights: Mapping[str, Tensor], clouds: Tensor, find_winners: bool) -> tuple[Tensor, Tensor]:
    """The codes, and (G, S), which points win some maximum, if that is asked."""
    if can_chain((clouds, *weights.values())):
        lift = weights["fc_pos.weight"], weights["fc_pos.bias"]
        pooled, winners = pool_clouds(clouds, *lift, _blocks(weights), find_winners)
        return _code(weights, pooled), winners
    codes, winners = [], torch.zeros_like(clouds[..., 0], dtype=torch.bool)
    count = _clouds_at_once(clouds, clouds.shape[1])
    for run, found in zip(clouds.split(count), winners.split(count), strict=True):
        for features in _features(weights, run):
            pooled, first_best = features.max(1)
            found.scatter_(1, first_best, find_winners)
        codes.append(_code(weights, pooled))
    return torch.cat(codes), winners


def _clouds_at_once(clouds: Tensor, points: int) -> int:
    """Few enough for a CPU's cache, and enough to fill a GPU."""
    threads = torch.get_num_threads()
    return threads * max(2000 // max(points, 1), 1) if clouds.is_cpu else max(2**18 // max(points, 1), 1)


class LazyCodes:
    """The codes of some clouds, each computed when it is first needed. It keeps no graph, so it outlives `backward`."""

    def __init__(self, encoder: PointNet, clouds: Tensor) -> None:
        self._weights = dict(encoder.named_parameters())
        none, winners = (clouds.new_zeros(clouds.shape[:rank], dtype=torch.bool) for rank in (1, 2))
        # Replaced as one, so that threads may repeat each other's work but never see half of it.
        self._state = clouds.new_zeros(len(clouds), encoder.width), winners, none, none

    @property
    def values(self) -> Tensor:
        """(G, C), and zero for a cloud that nobody has asked about."""
        return self._state[0]

    def get(self, clouds: Tensor, wanted: Tensor) -> Tensor:
        """`values`, right at least where (G,) `wanted` is set, and differentiable in the weights and in `clouds`, which
        must hold the same numbers on every call."""
        sources = (clouds, *self._weights.values())
        traces = torch.is_grad_enabled() and any(source.requires_grad for source in sources)
        values, winners, known, traced = self._state
        missing = (wanted & ~(traced if traces else known)).nonzero()[:, 0]
        if len(missing):
            codes, found = _scan(self._weights, clouds.detach()[missing], traces)
            values, winners = values.index_copy(0, missing, codes), winners.index_copy(0, missing, found)
            self._state = values, winners, known | wanted, traced | (wanted & traces)
        return _ThroughWinners.apply(list(self._weights), values, winners, *sources) if traces else values


class _ThroughWinners(torch.autograd.Function):
    """Gives known codes their gradient. The points that win a maximum have the same code as their whole cloud, so only
    they are encoded again, and only for the codes that the loss depends on."""

    @staticmethod
    def forward(ctx: Any, names: list[str], codes: Tensor, winners: Tensor, *sources: Tensor) -> Tensor:
        ctx.names, ctx.winners = names, winners
        ctx.save_for_backward(*sources)
        return codes.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        keep_graph, needs = torch.is_grad_enabled(), ctx.needs_input_grad[3:]
        counts = ctx.winners.sum(1)
        active = (counts if keep_graph else counts * grad.ne(0).any(1)).nonzero()[:, 0]
        active = active[counts[active].argsort()]  # so that a run pads little
        with torch.enable_grad(), full_precision(grad):
            sources = [source.view_as(source) for source in ctx.saved_tensors]
            wanted = [source for source, need in zip(sources, needs, strict=True) if need]
            clouds, weights = sources[0], dict(zip(ctx.names, sources[1:], strict=True))
            sums = [torch.zeros_like(source) for source in wanted]
            for run in active.split(_clouds_at_once(clouds, int(counts.max()))) if len(active) else ():
                chosen = ctx.winners[run].float().topk(int(counts[run].max()), sorted=False).indices
                codes = _encode(weights, clouds[run[:, None], chosen])
                terms = torch.autograd.grad(codes, wanted, grad[run], create_graph=keep_graph)
                sums = [total + term for total, term in zip(sums, terms, strict=True)]
        results = iter(sums)
        return None, None, None, *(next(results) if need else None for need in needs)
