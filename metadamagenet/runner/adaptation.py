"""Fitting a trained damage model to a few labels, without forgetting the grades that they lack."""

import copy
import tempfile
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from metadamagenet.augment import BestCrop, Brightness, Pipeline, PostShift, Random, Rotate90, VFlip
from metadamagenet.damage import GRADES, IGNORE
from metadamagenet.dataset import ClassificationDataset, Crops, collate
from metadamagenet.dataset.tiles import Tiles
from metadamagenet.errors import ArgumentError, LabelError
from metadamagenet.losses import BuildingDamageLoss, CrossEntropyLoss
from metadamagenet.models import BaseModel, DamageNet
from metadamagenet.runner.batches import Step
from metadamagenet.runner.inner_loop import chosen_parameters
from metadamagenet.runner.processes import reseed
from metadamagenet.runner.schedule import Schedule
from metadamagenet.runner.statistics import reestimate_statistics
from metadamagenet.runner.trainer import Trainer

Method = Literal["fine-tune", "statistics"]

STEPS, LEARNING_RATE = 200, 1.5e-4
BATCH_SIZE, CROP, CLASS_SHARES = 8, 160, (0.05, 0.34, 0.24, 0.18, 0.16)
_OUT_OF_THE_RUNNING, _DRIFT_WEIGHT = -30.0, 2.0
_STATISTICS_BATCHES = 16


def adaptation_transform() -> Pipeline:
    light = [Random(Brightness().only_on(key), 0.5) for key in ("img_pre", "img_post")]
    return Pipeline(
        Random(PostShift(0.02), 0.5), Random(VFlip(), 0.5), Rotate90(), BestCrop(1, 128, (0.72, 0.88)), *light
    )


class SparingAbsent(nn.Module):
    """Keeps the grades that no label shows as the original model had them.

    The labels decide only among the grades that they have. Everywhere in a crop, each other grade's
    probability is held to the original's, which `watch` computes from the same inputs.
    """

    def __init__(self, loss: nn.Module, absent: Sequence[int], original: nn.Module) -> None:
        super().__init__()
        self.loss, self._original = loss, original
        self.is_absent = torch.tensor([grade.value in absent for grade in GRADES])

    def _shares(self, logits: Tensor) -> Tensor:
        """The log-probability of each absent grade, and of the others together. The grades' channels come last."""
        grades = logits[:, -len(GRADES) :, ::4, ::4].float().log_softmax(dim=1)
        return torch.cat([grades[:, self.is_absent], grades[:, ~self.is_absent].logsumexp(dim=1, keepdim=True)], dim=1)

    @torch.no_grad()
    def watch(self, _: nn.Module, inputs: tuple[Tensor]) -> None:
        if self.is_absent.any():
            self._kept = self._shares(self._original.to(inputs[0].device)(*inputs))

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        if not self.is_absent.any():
            return self.loss(logits, target)
        offsets = logits.new_zeros(logits.shape[1], 1, 1)
        offsets[-len(GRADES) :][self.is_absent] = _OUT_OF_THE_RUNNING
        drift = (self._kept.exp() * (self._kept - self._shares(logits))).sum(dim=1).mean()
        return self.loss(logits + offsets, target) + _DRIFT_WEIGHT * drift


class _FixedStatistics(Trainer):
    """A few tiles' statistics would replace those of all disasters."""

    def _backward(self, batch: object, share: float, is_last: bool) -> Tensor:
        self.model.eval()
        return super()._backward(batch, share, is_last)


def labelled_grades(dataset: ClassificationDataset) -> list[int]:
    found = np.concatenate([dataset.anchors(index)[:, 0] for index in range(len(dataset))])
    return [grade.value for grade in GRADES if grade.value in found]


def adapt_model(
    model: BaseModel,
    tiles: Tiles,
    method: Method = "fine-tune",
    steps: int = STEPS,
    lr: float = LEARNING_RATE,
    layers: Sequence[str] | None = None,
    seed: int = 0,
) -> BaseModel:
    """An adapted copy. Where only some buildings are labelled, only a `DamageNet`'s grade head learns."""
    if method not in ("fine-tune", "statistics") or steps < 1 or not lr > 0:
        raise ArgumentError("The method is fine-tune or statistics, with steps and a rate above 0.")
    is_compact, adapted = isinstance(model, DamageNet), copy.deepcopy(model)
    dataset = ClassificationDataset(tiles, unclassified="ignore", outlines=is_compact, cache_gb=2, as_bytes=True)
    if not (present := labelled_grades(dataset)):
        raise LabelError(f"{tiles.items[0].origin}: no building that the imagery shows has a grade. Grade a few dozen.")
    batches = steps if method == "fine-tune" else _STATISTICS_BATCHES
    loader = DataLoader(Crops(dataset, CROP, batches * BATCH_SIZE, CLASS_SHARES), BATCH_SIZE, collate_fn=collate)
    if method == "statistics":
        reseed(seed)
        step = Step(adapted, adaptation_transform())
        reestimate_statistics(adapted.to(step.device), loader, step)
    else:
        if layers is None and "instances" not in dataset.layers(0):
            # Without background among the labels, any layer that finds buildings would drift.
            layers = ["grade_head"] if is_compact else layers
        _fine_tune(adapted, loader, [grade.value for grade in GRADES if grade.value not in present], lr, layers, seed)
    notes = {key: value for key, value in model.config.notes.items() if key != "calibrated_on_buildings"}
    notes |= {
        "name": f"{notes.get('name', model.name)}, adapted",
        "adapted": {"method": method, "tiles": len(dataset), "grades": present},
    }
    adapted.config, adapted.folder = model.config.replace(notes=notes), None
    return adapted.cpu().eval()


class _GradesOnly(CrossEntropyLoss):
    """For a five-class model under sparse labels: which grade, whether or not it sees a building."""

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        return super().forward(logits[:, 1:], torch.where(target == IGNORE, IGNORE, target - 1))


def _fine_tune(
    model: BaseModel, loader: DataLoader, absent: Sequence[int], lr: float, layers: Sequence[str] | None, seed: int
) -> None:
    chosen = chosen_parameters(model, layers)
    resting = [each for name, each in model.named_parameters() if each.requires_grad and name not in chosen]
    for parameter in resting:
        parameter.requires_grad_(False)
    loss: nn.Module = BuildingDamageLoss((1, 1.3, 1, 1), grade_dice=0, label_smoothing=0)
    if not isinstance(model, DamageNet):
        loss = CrossEntropyLoss() if "instances" in loader.dataset.dataset.layers(0) else _GradesOnly()  # type: ignore[attr-defined]
    optimizer = torch.optim.AdamW(chosen.values(), lr, weight_decay=0)
    sparing = SparingAbsent(loss, absent, copy.deepcopy(model).eval())
    with tempfile.TemporaryDirectory() as folder, model.register_forward_pre_hook(sparing.watch):
        arguments = (loader, adaptation_transform(), optimizer, Schedule(warmup=0.1), sparing)
        _FixedStatistics(model, "adapted", seed, *arguments, epochs=1, clip_grad_norm=2, folder=folder).run()
    for parameter in resting:
        parameter.requires_grad_(True)
