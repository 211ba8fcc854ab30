"""Integer confusion counts, on which every score rests."""

import cv2
import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from metadamagenet.damage import IGNORE
from metadamagenet.errors import ArgumentError

_EXACT_IN_FLOAT32 = 2**24


def class_ids(scores: Tensor, threshold: float = 0.5) -> Tensor:
    """Class ids (N, H, W) from such ids, from scores (N, C, H, W), or from one channel of probabilities."""
    if scores.ndim == 3 and not scores.is_floating_point():
        return scores
    if scores.ndim == 3 or scores.shape[1] == 1:
        return (as_probabilities(scores) > threshold).to(torch.uint8)
    if not scores.is_cpu or scores.stride(1) == 1:
        return scores.argmax(dim=1)
    # On a CPU, argmax across a distant axis is many times slower than these passes.
    planes = scores.detach().float().numpy().swapaxes(0, 1)
    best, ids = planes[0].copy(), np.zeros(planes[0].shape, np.uint8)
    for index, plane in enumerate(planes[1:], start=1):
        np.maximum(ids, (plane > best).view(np.uint8) * np.uint8(index), out=ids)
        np.maximum(best, plane, out=best)
    return torch.from_numpy(ids)


def as_probabilities(scores: Tensor) -> Tensor:
    """(N, H, W) from one channel. As in torchmetrics, values outside [0, 1] are taken for logits."""
    scores = (scores[:, 0] if scores.ndim == 4 else scores).float()
    low, high = scores.aminmax()
    return scores.sigmoid() if low < 0 or high > 1 + 1e-4 else scores


def _as_bytes(ids: Tensor) -> Tensor:
    if ids.dtype not in (torch.uint8, torch.bool) and ids.numel():
        low, high = ids.aminmax()
        if low < 0 or high > IGNORE:
            raise ArgumentError(f"Class ids run from {low} to {high}. Give ids from 0, and {IGNORE} to ignore.")
    return ids.to(torch.uint8)


def confusion(predicted: Tensor, target: Tensor, classes: int) -> Tensor:
    """Counts with the target's class as the row and the predicted one as the column."""
    target = target[:, 0] if target.ndim == predicted.ndim + 1 else target
    if predicted.shape != target.shape:
        raise ArgumentError(f"Predictions {tuple(predicted.shape)} do not match targets {tuple(target.shape)}.")
    predicted, target = _as_bytes(predicted).flatten(), _as_bytes(target).flatten()
    if target.is_cpu:
        counts = torch.zeros(256, classes, dtype=torch.int64)
        for pair in zip(target.split(_EXACT_IN_FLOAT32), predicted.split(_EXACT_IN_FLOAT32), strict=True):
            if len(pair[0]):
                planes = [plane.contiguous().numpy()[None] for plane in pair]
                histogram = cv2.calcHist(planes, [0, 1], None, [256, classes], [0, 256, 0, classes])
                counts += torch.from_numpy(histogram).long()
    else:
        counts = torch.bincount(target.int() * 256 + predicted, minlength=256**2).view(256, 256)[:, :classes]
    if counts[:classes].sum() + counts[IGNORE].sum() != len(target):
        found = sorted({*target.unique().tolist(), *predicted.unique().tolist()})
        raise ArgumentError(f"The masks hold the ids {found}, and the metric has {classes} classes.")
    return counts[:classes]


def ratio(part: Tensor, whole: Tensor) -> Tensor:
    """In float64, and 0 where there is nothing to divide."""
    return part.double() / whole.clamp(min=1)


def f1_by_class(counts: Tensor) -> Tensor:
    return ratio(2 * counts.diagonal(), counts.sum(dim=0) + counts.sum(dim=1))


def foreground_counts(counts: Tensor) -> Tensor:
    """The 2 x 2 counts of "any class above 0"."""
    rows = torch.stack([counts[0], counts[1:].sum(dim=0)])
    return torch.stack([rows[:, 0], rows[:, 1:].sum(dim=1)], dim=1)


class ConfusionMetric(Metric):
    """Sums a confusion matrix over batches and processes. Division waits for `compute`."""

    higher_is_better = True
    full_state_update = False
    counts: Tensor

    def __init__(self, classes: int, threshold: float = 0.5) -> None:
        super().__init__()
        self.classes, self.threshold = classes, threshold
        self.add_state("counts", torch.zeros(classes, classes, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, scores: Tensor, target: Tensor) -> None:
        self.counts += confusion(class_ids(scores, self.threshold), target, self.classes)
