"""Scores of a task with several classes."""

from typing import Any

from torch import Tensor

from metadamagenet.metrics.counting import ConfusionMetric, f1_by_class, ratio


def _kappa(counts: Tensor) -> Tensor:
    shares = ratio(counts, counts.sum())
    chance = shares.sum(dim=0) @ shares.sum(dim=1)
    return (shares.trace() - chance) / (1 - chance).clamp(min=1e-12)


class Kappa(ConfusionMetric):
    """Cohen's kappa, from (N, classes, H, W) scores and (N, H, W) targets."""

    def compute(self) -> Tensor:
        return _kappa(self.counts)

    def summary(self) -> dict[str, Any]:
        with self.sync_context():
            counts = self.counts.clone()
        return {
            "kappa": float(_kappa(counts)),
            "accuracy": float(ratio(counts.trace(), counts.sum())),
            "f1_by_class": f1_by_class(counts).tolist(),
            "confusion": counts.tolist(),
        }
