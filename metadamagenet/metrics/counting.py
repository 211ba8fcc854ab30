"""Integer confusion counts, on which every score rests."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from metadamagenet.damage import IGNORE
from metadamagenet.errors import ArgumentError

_PIXELS_AT_ONCE = 2**19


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


def _runs_of_piece(masks: list[np.ndarray]) -> list[np.ndarray]:
    changes = np.zeros(len(masks[0]) + 1, bool)
    changes[[0, -1]] = True
    for mask in masks:
        changes[1:-1] |= mask[1:] != mask[:-1]
    (edges,) = changes.nonzero()
    return [*(mask.take(edges[:-1]) for mask in masks), np.diff(edges)]


def runs(*masks: Tensor) -> tuple[list[Tensor], Tensor]:
    """The masks' values in, and the lengths of, the runs of pixels along which none of them changes.

    Masks have few runs, and on a CPU finding them is several times faster than counting pixels.
    """
    masks = tuple(mask[:, 0] if mask.ndim == masks[0].ndim + 1 else mask for mask in masks)
    if len(shapes := {tuple(mask.shape) for mask in masks}) > 1:
        raise ArgumentError(f"The predictions and targets differ in shape: {sorted(shapes)}.")
    flat = [_as_bytes(mask).flatten() for mask in masks]
    if not flat[0].is_cpu or not len(flat[0]):
        return flat, torch.ones_like(flat[0], dtype=torch.int64)
    starts = range(0, len(flat[0]), _PIXELS_AT_ONCE)
    pieces = ([mask.numpy()[start : start + _PIXELS_AT_ONCE] for mask in flat] for start in starts)
    if (threads := min(torch.get_num_threads(), len(starts))) == 1:
        found = list(map(_runs_of_piece, pieces))
    else:
        with ThreadPoolExecutor(threads) as pool:
            found = list(pool.map(_runs_of_piece, pieces))
    *values, lengths = (torch.from_numpy(np.concatenate(parts)) for parts in zip(*found, strict=True))
    return values, lengths


def confusion(predicted: Tensor, target: Tensor, lengths: Tensor, classes: int) -> Tensor:
    """Counts from `runs`, with the target's class as the row and the predicted one as the column."""
    counts = lengths.new_zeros(256 * 256).scatter_add_(0, target.long() * 256 + predicted, lengths).view(256, 256)
    if counts[:, classes:].any() or counts[classes:IGNORE].any():
        found = sorted({*target.unique().tolist(), *predicted.unique().tolist()})
        raise ArgumentError(f"The masks hold the ids {found}, and the metric has {classes} classes.")
    return counts[:classes, :classes]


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
        (predicted, target), lengths = runs(class_ids(scores, self.threshold), target)
        self.counts += confusion(predicted, target, lengths, self.classes)
