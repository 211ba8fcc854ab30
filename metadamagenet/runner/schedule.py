"""The learning rate as a function of how much of the budget is spent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

__all__ = ["Schedule"]


@dataclass(frozen=True)
class Schedule:
    """A trainer's `lr_scheduler` that follows its budget, in epochs or in minutes. Times are shares of it.

    The rate rises during `warmup`. After `hold` it falls to 0 along a `linear` or `cosine` curve; or it is
    multiplied by `factor` at each of the `milestones`; or it stays `constant`.
    """

    decay: Literal["linear", "cosine", "milestones", "constant"] = "linear"
    warmup: float = 0.04
    hold: float = 0.3
    milestones: Sequence[float] = ()
    factor: float = 0.5

    def __call__(self, spent: float) -> float:
        rising = min(1.0, 0.02 + spent / self.warmup) if self.warmup else 1.0
        if self.decay in ("milestones", "constant"):
            return rising * self.factor ** sum(spent >= at for at in self.milestones if self.decay == "milestones")
        left = min(1.0, max(0.0, 1 - spent) / max(1 - self.hold, 1e-9))
        return rising * (left if self.decay == "linear" else (1 - math.cos(math.pi * left)) / 2)
