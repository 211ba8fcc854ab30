"""The xView2 score: 0.3 x localisation F1 + 0.7 x the harmonic mean of the four grades' F1."""

from typing import Any

import torch
from torch import Tensor

from metadamagenet.damage import CLASS_NAMES, GRADES
from metadamagenet.errors import ArgumentError
from metadamagenet.metrics.counting import (
    ConfusionMetric,
    as_masks,
    class_ids,
    confusion,
    f1_by_class,
    foreground_confusion,
    foreground_counts,
    without_background,
)

__all__ = [
    "DamageClassificationMetric",
    "DamageLocalizationMetric",
    "XView2Score",
    "classification_score",
    "localization_score",
]

LOCALIZATION_WEIGHT, DAMAGE_WEIGHT = 0.3, 0.7


def grade_f1(counts: Tensor, rule: str = "official") -> Tensor:
    """Each grade's F1 over the pixels that are buildings in the target."""
    counts = counts.clone()
    counts[0] = 0
    if rule == "thesis":
        counts[:, 1] += counts[:, 0]
        counts[:, 0] = 0
    return f1_by_class(counts)[1:]


def damage_f1(counts: Tensor, rule: str = "official") -> Tensor:
    scores = grade_f1(counts, rule)
    if rule == "thesis":
        scores = scores[counts[1:].sum(dim=1) > 0]
    return len(scores) / (1 / (scores + 1e-6)).sum().clamp(min=1e-6)


class DamageLocalizationMetric(ConfusionMetric):
    """The F1 of "building", from (N, 5, H, W) scores or (N, 1, H, W) probabilities and (N, H, W) targets."""

    def __init__(self, threshold: float = 0.5) -> None:
        super().__init__(len(CLASS_NAMES), threshold)

    def compute(self) -> Tensor:
        return f1_by_class(foreground_counts(self.counts))[1]


class DamageClassificationMetric(ConfusionMetric):
    """Damage F1, from (N, 5, H, W) scores and (N, H, W) targets.

    Under `rule="official"` a missed building is a false negative, and an absent grade sends the result to 0.
    Under `rule="thesis"` a missed building counts as no-damage, and absent grades are left out.
    """

    def __init__(self, rule: str = "official") -> None:
        super().__init__(len(CLASS_NAMES))
        if rule not in ("official", "thesis"):
            raise ArgumentError(f"There is no scoring rule {rule!r}. Use 'official' or 'thesis'.")
        self.rule = rule

    def compute(self) -> Tensor:
        return damage_f1(self.counts, self.rule)


class XView2Score(DamageClassificationMetric):
    """The whole score. Give `update` the pre image's outlines too, and it equals the official scorer's."""

    localization: Tensor

    def __init__(self, rule: str = "official") -> None:
        super().__init__(rule)
        self.add_state("localization", torch.zeros(2, 2, dtype=torch.int64), dist_reduce_fx="sum")

    def update(
        self, scores: Tensor, target: Tensor, buildings: Tensor | None = None, outlines: Tensor | None = None
    ) -> None:
        """`buildings` is the predicted, and `outlines` the true, localisation. Both default to grade > 0."""
        given = [mask for mask in (buildings, outlines) if mask is not None]
        masks = as_masks(class_ids(scores), target, *given)
        # A grade outside the predicted buildings does not count, so it tells nothing.
        (grades, target, *others), background = without_background(masks, masks if buildings is None else masks[1:])
        found = grades if buildings is None else others[0].clamp(max=1)
        self.counts += confusion(grades if buildings is None else grades * found, target, background, self.classes)
        truth = target if outlines is None else others[-1]
        self.localization += foreground_confusion(found, truth, background, self.classes)

    def compute(self) -> Tensor:
        localization = f1_by_class(self.localization)[1]
        return LOCALIZATION_WEIGHT * localization + DAMAGE_WEIGHT * damage_f1(self.counts, self.rule)

    def summary(self) -> dict[str, Any]:
        """The official scorer's keys, then the grades that the targets lack and the confusion matrix."""
        with self.sync_context():
            counts, localization = self.counts.clone(), float(f1_by_class(self.localization)[1])
        damage, scores = float(damage_f1(counts, self.rule)), grade_f1(counts, self.rule)
        present = counts[1:].sum(dim=1) > 0
        return {
            "score": LOCALIZATION_WEIGHT * localization + DAMAGE_WEIGHT * damage,
            "damage_f1": damage,
            "localization_f1": localization,
            **{f"damage_f1_{grade.key}": float(score) for grade, score in zip(GRADES, scores, strict=True)},
            "mean_grade_f1": float(scores[present].mean()) if present.any() else 0.0,
            "absent_grades": [grade.name for grade, found in zip(GRADES, present, strict=True) if not found],
            "rule": self.rule,
            "confusion": counts.tolist(),
        }


localization_score = DamageLocalizationMetric()
"""For a localiser's trainer, which works on a copy."""
classification_score = XView2Score()
"""For a classifier's trainer, which works on a copy."""
