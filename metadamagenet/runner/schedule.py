"""The learning rate as a function of how much of the budget is spent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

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


class Rates:
    """Sets an optimizer's rates by a `Schedule`, by a torch scheduler, or not at all."""

    def __init__(self, optimizer: Optimizer, scheduler: LRScheduler | Schedule | None) -> None:
        self._optimizer, self._scheduler, self._steps = optimizer, scheduler, 0
        self._base_rates = [group["lr"] for group in optimizer.param_groups]

    def set(self, spent: float, epochs: int) -> int:
        """Applies the rates for this share of the budget, or after this many epochs. Returns the epochs applied."""
        if isinstance(self._scheduler, Schedule):
            for group, rate in zip(self._optimizer.param_groups, self._base_rates, strict=True):
                group["lr"] = rate * self._scheduler(spent)
        elif self._scheduler is not None and not isinstance(self._scheduler, ReduceLROnPlateau):
            for _ in range(self._steps, epochs):
                self._scheduler.step()
        self._steps = max(self._steps, epochs)
        return self._steps

    def note(self, score: float | None) -> None:
        if score is not None and isinstance(self._scheduler, ReduceLROnPlateau):
            self._scheduler.step(score)

    def replay(self, epochs: int, scores: Sequence[float | None]) -> None:
        """Brings a new scheduler to where a checkpoint's was. Its state may hold any object, so it is not stored."""
        self._optimizer._opt_called = True  # type: ignore[attr-defined]  # or torch warns of the order of steps
        self.set(0, epochs)
        for score in scores:
            self.note(score)
