"""The Lovász losses of Berman et al., convex stand-ins for IoU, from segmentation-models-pytorch."""

import torch
from torch import Tensor

from metadamagenet.damage import IGNORE
from metadamagenet.losses.base import Loss, binary_inputs, class_inputs, weighted_mean


def _mean_over_images(mode: str, logits: Tensor, target: Tensor, valid: Tensor) -> Tensor:
    """Image by image, since a sort cannot be shared among processes. Wholly ignored images do not count."""
    from segmentation_models_pytorch.losses import LovaszLoss  # slow to import

    loss = LovaszLoss(mode, ignore_index=IGNORE)
    target = torch.where(valid > 0, target, IGNORE)[:, 0].long().contiguous()
    counted = valid.flatten(1).amax(dim=1)
    values = [
        loss(image[None].contiguous(), truth[None]) if counts else image.sum() * 0
        for image, truth, counts in zip(logits, target, counted.tolist(), strict=True)
    ]
    return weighted_mean(torch.stack(values), counted)


class BinaryLovaszLoss(Loss):
    """The Lovász hinge."""

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        return _mean_over_images("binary", *binary_inputs(logits, target))


class LovaszLoss(Loss):
    """Lovász-softmax, over the classes present in each image."""

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        return _mean_over_images("multiclass", *class_inputs(logits, target))
