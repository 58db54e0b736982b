"""The linear motion model of section 3.2, with a Gaussian prior on its codes, and Motion-Comp of section 3.3."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from humanfast.models.h4d import states as st
from humanfast.models.h4d.config import H4DConfig
from humanfast.models.h4d.gru import Gru

_RIDGE = 1e-3


def turned(changes: Tensor, heading: Tensor) -> Tensor:
    """(..., N, D) changes of state, with their travel turned about Y by the angles (...)."""
    return torch.cat([changes[..., :-3], st.turn(changes[..., -3:], heading)], -1)


def relative(states: Tensor, anchor: Tensor) -> Tensor:
    """(..., N, D) states as seen from the heading and place of the states `anchor`, (..., D)."""
    heading = anchor[..., st.HEADING]
    result = torch.cat([states[..., :-3], st.turn(states[..., -3:] - anchor[..., None, -3:], -heading)], -1)
    result[..., st.HEADING] -= heading[..., None]
    return result


class LinearMotion(nn.Module):
    """Principal components of how a window's states differ from its first.

    A window's codes, end to end, are its first state, the motion code and the detail code. The components of the detail
    code are those of what the motion code leaves.

    Attributes:
        mean: (WINDOW, D).
        basis: (K + A, WINDOW, D).
        scales: (D,), how far a unit of each number of a state moves the skin, in metres.
        prior_mean, prior_precision: of the codes of a window that starts at the origin, facing +Z.
    """

    mean: Tensor
    basis: Tensor
    scales: Tensor
    prior_mean: Tensor
    prior_precision: Tensor

    def __init__(self, config: H4DConfig, size: int) -> None:
        super().__init__()
        self._components = config.components
        self.sizes = [size, sum(config.components), config.detail]
        self.register_buffer("mean", torch.zeros(st.WINDOW, size))
        self.register_buffer("basis", torch.zeros(sum(self.sizes[1:]), st.WINDOW, size))
        self.register_buffer("scales", torch.ones(size))
        self.register_buffer("prior_mean", torch.zeros(sum(self.sizes)))
        self.register_buffer("prior_precision", torch.eye(sum(self.sizes)))

    def forward(self, initial: Tensor, motion: Tensor, detail: Tensor) -> Tensor:
        """(W, WINDOW, D) states."""
        change = self.mean + torch.tensordot(torch.cat([motion, detail], 1), self.basis, 1)
        return initial[:, None] + turned(change, initial[:, st.HEADING])

    def design(self) -> Tensor:
        """(WINDOW, D, codes): how the states of a window that starts facing +Z depend on its codes."""
        first = torch.eye(self.sizes[0]).to(self.basis).expand(st.WINDOW, -1, -1)
        return torch.cat([first, self.basis.permute(1, 2, 0)], 2)

    @torch.no_grad()
    def learn(self, windows: Tensor, scales: Tensor) -> None:
        """From (N, WINDOW, D) states. Errors count by their `scales`, so that a hip matters more than a hand."""
        windows = relative(windows, windows[:, 0])
        changes = windows - windows[:, :1]
        self.scales.copy_(scales)
        self.mean.copy_(changes.mean(0))
        left = (changes - self.mean) * scales
        blocks = slice(3), slice(3, -3), slice(-3, None), slice(None)
        codes, first = [windows[:, 0]], 0
        for block, count in zip(blocks, (*self._components, self.sizes[2]), strict=True):
            rows = left[..., block].flatten(1)
            weights, spreads, axes = torch.svd_lowrank(rows, min(count + 16, *rows.shape), niter=3)
            weights, axes = weights[:, :count] * len(rows) ** 0.5, (axes * spreads)[:, :count].T / len(rows) ** 0.5
            left[..., block] -= (weights @ axes).unflatten(1, (st.WINDOW, -1))
            self.basis[first : first + count, :, block] = axes.unflatten(1, (st.WINDOW, -1)) / scales[block]
            codes.append(weights)
            first += count

        samples = torch.cat(codes, 1).double()
        precision = torch.linalg.inv(samples.T.cov() + _RIDGE * torch.eye(samples.shape[1]).to(samples))
        anywhere = [st.HEADING, *range(self.sizes[0] - 3, self.sizes[0])]
        precision[anywhere, anywhere] = _RIDGE
        self.prior_mean.copy_(samples.mean(0))
        self.prior_precision.copy_(precision)


class MotionComp(nn.Module):
    """A GRU that corrects each frame of the linear model's, given the codes."""

    def __init__(self, config: H4DConfig, size: int) -> None:
        super().__init__()
        self.codes = nn.Linear(sum(config.components) + config.detail, config.hidden // 2)
        self.gru = Gru(size + config.hidden // 2, config.hidden)
        self.out = nn.Linear(config.hidden, size, bias=False)
        nn.init.zeros_(self.out.weight)

    def forward(self, states: Tensor, motion: Tensor, detail: Tensor) -> Tensor:
        """What to add to (W, WINDOW, D) states."""
        codes = 0.3 * self.codes(torch.cat([motion, detail], 1))[:, None].expand(-1, st.WINDOW, -1)
        hidden = self.gru(torch.cat([2 * relative(states, states[:, 0]), codes], 2))[0]
        return turned(0.1 * self.out(hidden), states[:, 0, st.HEADING])
