"""Scores of a binary task at every threshold, from one pass over the data."""

from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from metadamagenet.damage import IGNORE
from metadamagenet.errors import ArgumentError
from metadamagenet.metrics.counting import as_probabilities, ratio

_STEPS = 200


def _above(histogram: Tensor) -> Tensor:
    """For each threshold k / _STEPS, how many values exceed it."""
    return histogram.flip(-1).cumsum(-1).flip(-1)[..., 1:]


def _nearby_maximum(values: Tensor, slack: int) -> Tensor:
    offsets = np.arange(-slack, slack + 1) ** 2
    disc = (offsets[:, None] + offsets <= slack**2).astype(np.uint8)
    return torch.from_numpy(np.stack([cv2.dilate(each, disc) for each in values.cpu().numpy()])).to(values.device)


class BinaryScore(Metric):
    """F1 at `threshold`, or at the best one if that is None, from probabilities and (N, H, W) targets.

    With `slack`, it also gives Mnih's relaxed break-even point: a pixel is right if the other mask has
    foreground within that many pixels.
    """

    higher_is_better = True
    full_state_update = False
    histograms: Tensor

    def __init__(self, threshold: float | None = 0.5, slack: int = 0) -> None:
        super().__init__()
        self.threshold, self.slack = threshold, slack
        # Rows: background, foreground, near foreground, and the best probability near each foreground pixel.
        self.add_state("histograms", torch.zeros(4, _STEPS + 1, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, scores: Tensor, target: Tensor) -> None:
        steps = (as_probabilities(scores) * _STEPS).ceil().clamp(max=_STEPS).to(torch.uint8)
        if steps.shape != target.shape:
            raise ArgumentError(f"Predictions {tuple(scores.shape)} do not match targets {tuple(target.shape)}.")
        valid = target != IGNORE
        truth = (target > 0) & valid
        groups = [steps[valid & ~truth], steps[truth]]
        if self.slack:
            near_truth = _nearby_maximum(truth.to(torch.uint8), self.slack).bool()
            groups += [steps[valid & near_truth], _nearby_maximum(steps * valid, self.slack)[truth]]
        for row, group in enumerate(groups):
            self.histograms[row] += torch.bincount(group, minlength=_STEPS + 1)

    def _f1(self) -> tuple[Tensor, int]:
        false, hits = _above(self.histograms[:2])
        f1 = ratio(2 * hits, hits + false + self.histograms[1].sum())
        if self.threshold is not None:
            return f1, min(round(self.threshold * _STEPS), _STEPS - 1)
        best = (f1[1:] == f1[1:].max()).nonzero()[:, 0] + 1
        return f1, int(best[len(best) // 2])

    def compute(self) -> Tensor:
        f1, step = self._f1()
        return f1[step]

    def summary(self) -> dict[str, Any]:
        with self.sync_context():
            (f1, step), true = self._f1(), self.histograms[1].sum()
            false, hits, near_hits, found = _above(self.histograms)
        precision, recall = ratio(hits, hits + false), ratio(hits, true)
        result = {
            "f1": float(f1[step]),
            "precision": float(precision[step]),
            "recall": float(recall[step]),
            "iou": float(ratio(hits, true + false)[step]),
            "threshold": step / _STEPS,
        }
        if self.slack:
            result["relaxed_break_even"] = _break_even(ratio(near_hits, hits + false), ratio(found, true))
        thresholds = [index / _STEPS for index in range(_STEPS)]
        return result | {"curve": {"threshold": thresholds, "precision": precision.tolist(), "recall": recall.tolist()}}


def _break_even(precision: Tensor, recall: Tensor) -> float:
    """Where the two curves cross; if they never do, the best that both reach."""
    gap = precision - recall
    crossings = ((gap[:-1] < 0) & (gap[1:] >= 0) & (recall[1:] > 0)).nonzero()
    if not len(crossings):
        return float(torch.minimum(precision, recall).max())
    at = int(crossings[0])
    return float(torch.lerp(recall[at], recall[at + 1], gap[at] / (gap[at] - gap[at + 1])))
