"""Random numbers for training, drawn on the CPU so that a seed gives the same on any device."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def generator_for(*numbers: int) -> torch.Generator:
    """A generator that follows from all these numbers, such as a seed and a step."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(numbers).generate_state(1)[0]))


class Chance:
    """Random numbers from one generator. With `like`, tensors have its device, and fractions its dtype."""

    def __init__(self, generator: torch.Generator, like: Tensor | None = None) -> None:
        self.generator, self._like = generator, torch.empty(0) if like is None else like

    def uniform(self, *size: int) -> Tensor:
        return torch.rand(size, generator=self.generator).to(self._like)

    def normal(self, *size: int) -> Tensor:
        return torch.randn(size, generator=self.generator).to(self._like)

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * float(self.uniform())

    def happens(self, probability: float) -> bool:
        return float(self.uniform()) < probability

    def below(self, limit: int, *size: int) -> Tensor:
        return torch.randint(limit, size, generator=self.generator).to(self._like.device)

    def weighted(self, weights: Tensor, count: int) -> Tensor:
        """(count,) indices into (N,) `weights`, which may repeat."""
        return torch.multinomial(weights.cpu(), count, True, generator=self.generator).to(self._like.device)
