"""The loss of a model with a building head and a grade head."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from metadamagenet.damage import GRADES, IGNORE
from metadamagenet.errors import ArgumentError
from metadamagenet.losses.base import Loss, weighted_mean
from metadamagenet.losses.overlap import DiceLoss, f_measure_loss
from metadamagenet.losses.pixelwise import CrossEntropyLoss


class BuildingDamageLoss(Loss):
    """Cross-entropy and Dice on buildings and their cores, and again on the grades within buildings.

    It takes `DamageNet`'s six logits and its (N, 2, H, W) target. `grade_weights` are for grades 1 to 4.
    """

    def __init__(
        self,
        grade_weights: Sequence[float] = (1.0, 2.0, 1.3, 1.3),
        grade_dice: float = 0.5,
        buildings: float = 1.0,
        label_smoothing: float = 0.03,
    ) -> None:
        super().__init__()
        self.cross_entropy, self.dice = CrossEntropyLoss(grade_weights, label_smoothing), DiceLoss()
        self.grade_dice, self.buildings = grade_dice, buildings

    def _building_loss(self, logits: Tensor, outlines: Tensor) -> Tensor:
        valid = (outlines != IGNORE).to(logits.dtype).expand_as(logits)
        truth = torch.cat([outlines > 0, outlines > 1], dim=1).to(logits.dtype)
        cross_entropy = functional.binary_cross_entropy_with_logits(logits, truth, reduction="none")
        return weighted_mean(cross_entropy, valid) + f_measure_loss(logits.sigmoid(), truth, valid).mean()

    def _grade_loss(self, logits: Tensor, grades: Tensor) -> Tensor:
        # Grades vary slowly, so every second pixel tells as much at a quarter of the cost.
        logits, grades = logits[..., ::2, ::2], grades[..., ::2, ::2]
        target = torch.where((grades == 0) | (grades == IGNORE), IGNORE, grades - 1)
        return self.cross_entropy(logits, target) + self.grade_dice * self.dice(logits, target)

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        if logits.shape[1] != 2 + len(GRADES) or target.ndim != 4:
            raise ArgumentError("BuildingDamageLoss trains a DamageNet. For other models, use DiceLoss and its kin.")
        buildings, grades = logits.to(torch.promote_types(logits.dtype, torch.float32)).split([2, 4], dim=1)
        loss = self._grade_loss(grades, target[:, 0])
        return loss + self.buildings * self._building_loss(buildings, target[:, 1:]) if self.buildings else loss
