"""Losses on the overlap of soft counts, taken over the whole batch, class by class."""

from collections.abc import Sequence

import torch
from torch import Tensor

from metadamagenet.errors import ArgumentError
from metadamagenet.losses.base import EPSILON, Loss, binary_inputs, class_inputs, one_hot, total


def f_measure_loss(predicted: Tensor, truth: Tensor, valid: Tensor, weight: float = 1.0) -> Tensor:
    """For each channel, 1 - (1 + w) TP / (w x predicted + true)."""
    predicted, truth = predicted * valid, truth * valid
    counts = torch.stack([each.sum(dim=(0, 2, 3)) for each in (predicted * truth, predicted, truth)])
    hits, claimed, true = total(counts)
    return 1 - ((1 + weight) * hits + EPSILON) / (weight * claimed + true + EPSILON)


class WeightedFMeasureLoss(Loss):
    """Dice at `w` = 1. A lower `w`, usually 0.5 or 0.7, favours recall."""

    def __init__(self, w: float = 0.7) -> None:
        super().__init__()
        if w <= 0:
            raise ArgumentError(f"w is {w}. Give a weight above 0.")
        self.w = w

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        logits, truth, valid = binary_inputs(logits, target)
        return f_measure_loss(logits.sigmoid(), truth, valid, self.w)[0]


class BinaryDiceLoss(WeightedFMeasureLoss):
    """1 - Dice, after a sigmoid."""

    def __init__(self) -> None:
        super().__init__(w=1.0)


class DiceLoss(Loss):
    """The weighted mean over the classes of 1 - Dice, after a `softmax` or a `sigmoid`."""

    def __init__(self, class_weights: Sequence[float] | None = None, activation: str = "softmax") -> None:
        super().__init__(class_weights)
        if activation not in ("softmax", "sigmoid"):
            raise ArgumentError(f"activation is {activation!r}. Use 'softmax' or 'sigmoid'.")
        self.activation = activation

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        if logits.shape[1] == 1:
            return BinaryDiceLoss()(logits, target)
        logits, ids, valid = class_inputs(logits, target)
        predicted = logits.softmax(dim=1) if self.activation == "softmax" else logits.sigmoid()
        weights = self.weights_for(logits)
        return (f_measure_loss(predicted, one_hot(ids, predicted), valid) * weights).sum() / weights.sum()


class LogCoshDiceLoss(DiceLoss):
    """log(cosh(Dice loss)), which flattens near a perfect overlap. It takes one channel or several."""

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        return super().forward(logits, target).cosh().log()
