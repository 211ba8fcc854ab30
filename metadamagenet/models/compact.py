"""Compact networks that train and run fast on a CPU.

They keep an ImageNet encoder only to stride 16 and work no finer than stride 4, from which a pixel shuffle
draws the outlines. On a CPU, time goes to large feature maps rather than to arithmetic.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from metadamagenet.damage import GRADES, IGNORE
from metadamagenet.errors import ModelError
from metadamagenet.geo.raster import RGB
from metadamagenet.models.base import BaseModel, register
from metadamagenet.models.config import DAMAGE, LOCALIZATION, ModelConfig
from metadamagenet.models.encoders import Pretrained, create_encoder
from metadamagenet.models.layers import (
    conv_block,
    crop_like,
    dates_to_batch,
    dates_to_channels,
    enlarge,
    full_precision,
    pad_to_multiple,
    split_dates,
)

__all__ = ["CompactNet", "DamageNet"]

_ENCODER = "tf_efficientnet_lite0"


class _Encoder(nn.Module):
    """Features at strides 2, 4, 8 and 16. On RGB, the first `frozen` stages keep their weights."""

    def __init__(self, name: str, pretrained: Pretrained, channels: int, frozen: int, drop_path: float = 0.0) -> None:
        super().__init__()
        self.stages = create_encoder(
            name,
            pretrained,
            channels,
            out_indices=(0, 1, 2, 3),
            feature_cfg={"feature_cls": "list", "flatten_sequential": True},
            drop_path_rate=drop_path or None,  # timm passes no None on, and some encoders lack this option
        )
        if self.stages.feature_info.reduction() != [2, 4, 8, 16]:
            raise ModelError(f"{name} lacks features at strides 2, 4, 8 and 16. Use it in a U-Net instead.")
        self.widths: list[int] = self.stages.feature_info.channels()
        ends = [index for index, key in enumerate(self.stages) if key in self.stages.return_layers]
        self.frozen_layers = ends[frozen - 1] + 1 if frozen and channels == len(RGB) else 0
        for layer in self._frozen():
            layer.requires_grad_(False)
        self.train()

    def _frozen(self) -> list[nn.Module]:
        return list(self.stages.values())[: self.frozen_layers]

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for layer in self._frozen():
            layer.eval()
        return self

    def forward(self, images: Tensor) -> list[Tensor]:
        return self.stages(images)


class _Context(nn.Module):
    """Widens the view at stride 16, far more cheaply than the encoder's last stages would."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.enter = conv_block(inputs, width, size=1)
        self.blocks = nn.ModuleList(conv_block(width, width, dilation=dilation) for dilation in (1, 2))

    def forward(self, features: Tensor) -> Tensor:
        features = self.enter(features)
        for block in self.blocks:
            features = features + block(features)
        return features


class _OutlineHead(nn.Module):
    """Logits at stride 2."""

    def __init__(self, widths: Sequence[int], outputs: int, width: int) -> None:
        super().__init__()
        self.context = _Context(widths[3], 2 * width)
        self.at_8 = nn.Sequential(conv_block(2 * width + widths[2], 2 * width), conv_block(2 * width, width, 1))
        self.from_2 = conv_block(widths[0], width // 2, stride=2)
        self.at_4 = nn.Sequential(conv_block(width + widths[1] + width // 2, width), conv_block(width, width))
        self.logits = nn.Conv2d(width, outputs * 4, 3, padding=1)
        nn.init.constant_(self.logits.bias, -1.5)  # type: ignore[arg-type]

    def forward(self, features: Sequence[Tensor]) -> Tensor:
        at_2, at_4, at_8, at_16 = features
        decoded = self.at_8(torch.cat([enlarge(self.context(at_16)), at_8], dim=1))
        decoded = self.at_4(torch.cat([enlarge(decoded), at_4, self.from_2(at_2)], dim=1))
        return functional.pixel_shuffle(full_precision(self.logits(decoded)), 2).contiguous()


class _GradeHead(nn.Module):
    """Logits of the grades at stride 8: a grade belongs to a building, not to a pixel."""

    def __init__(self, widths: Sequence[int], width: int) -> None:
        super().__init__()
        self.halve = nn.AvgPool2d(2)
        self.context = _Context(2 * widths[3], 3 * width)
        self.narrow = conv_block(3 * width, 2 * width, size=1)
        self.at_8 = conv_block(2 * width + 2 * widths[2] + 2 * widths[1], 2 * width)
        self.logits = nn.Conv2d(2 * width, len(GRADES), 3, padding=1)

    def forward(self, features: Sequence[Tensor]) -> Tensor:
        _, at_4, at_8, at_16 = features
        context = enlarge(self.narrow(self.context(dates_to_channels(at_16))))
        details = [dates_to_channels(at_8), dates_to_channels(self.halve(at_4))]
        decoded = self.at_8(torch.cat([context, *details], dim=1))
        return full_precision(self.logits(decoded)).contiguous()


@register("damage-net")
class DamageNet(BaseModel):
    """One encoder for both dates, a head that finds the earlier date's buildings, and one that grades them.

    `forward` gives six logits: building, a building's core, and the four grades. Cores are buildings less a
    rim, so those of touching houses do not touch. Train it with `BuildingDamageLoss`.
    """

    stride = 16

    def __init__(
        self,
        encoder: str = _ENCODER,
        width: int = 32,
        frozen_stages: int = 0,
        pretrained_backbone: Pretrained = False,
        config: ModelConfig = DAMAGE,
    ) -> None:
        super().__init__(config)
        self._arguments = {"encoder": encoder, "width": width, "frozen_stages": frozen_stages}
        self.encoder = _Encoder(encoder, pretrained_backbone, len(config.bands), frozen_stages)
        at_2, at_4, at_8, at_16 = self.encoder.widths
        self.building_head = _OutlineHead([at_2, at_4, 2 * at_8, 2 * at_16], 2, width)
        self.grade_head = _GradeHead(self.encoder.widths, width)

    def preprocess(self, batch: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        """The target is (N, 2, H, W): the grades, and `msk_buildings`, or failing that the graded pixels."""
        inputs, grades = super().preprocess(batch)
        if grades is None:
            return inputs, None
        buildings = batch.get("msk_buildings")
        if buildings is None:
            buildings = torch.where(grades == IGNORE, IGNORE, 2 * (grades > 0))
        return inputs, torch.stack([grades, buildings.long()], dim=1)

    def coarse_logits(self, dates: Tensor) -> tuple[Tensor, Tensor]:
        """Buildings at stride 2 and grades at stride 8, from both dates as one batch, padded to the stride."""
        features = self.encoder(dates)
        # The later date shows roofs that trees hid, but only the earlier one draws the outlines.
        fine, coarse = [split_dates(both)[0] for both in features[:2]], map(dates_to_channels, features[2:])
        return self.building_head([*fine, *coarse]), self.grade_head(features)

    def _heads(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        buildings, grades = self.coarse_logits(dates_to_batch(pad_to_multiple(inputs, self.stride)))
        return enlarge(buildings, 2, "bilinear"), grades

    def forward(self, inputs: Tensor) -> Tensor:
        buildings, grades = self._heads(inputs)
        return crop_like(torch.cat([buildings, enlarge(grades, 8, "bilinear")], dim=1), inputs)

    def predict_maps(self, images: Tensor) -> Tensor:
        """The softmax comes before enlarging, where it has a 64th of the pixels."""
        buildings, grades = self._heads(self.normalize(images))
        return crop_like(torch.cat([buildings.sigmoid(), enlarge(grades.softmax(dim=1), 8, "bilinear")], dim=1), images)

    def to_maps(self, outputs: Tensor) -> Tensor:
        return torch.cat([outputs[:, :2].sigmoid(), outputs[:, 2:].softmax(dim=1)], dim=1)

    def activate(self, outputs: Tensor) -> Tensor:
        """Five probabilities whose largest is the background exactly where no building is likely."""
        maps = self.to_maps(outputs)
        building = (maps[:, :1] > self.config.threshold).to(maps.dtype)
        return torch.cat([1 - building, building * maps[:, 2:]], dim=1)


@register("compact")
class CompactNet(BaseModel):
    """Segments one image, or two dates: stacked (`fusion="early"`) or encoded apart (`"siamese"`)."""

    stride = 16

    def __init__(
        self,
        encoder: str = _ENCODER,
        width: int = 32,
        frozen_stages: int = 0,
        fusion: str = "early",
        pretrained_backbone: Pretrained = False,
        config: ModelConfig = LOCALIZATION,
        drop_path: float = 0.0,
    ) -> None:
        super().__init__(config)
        self._arguments = {"encoder": encoder, "width": width, "frozen_stages": frozen_stages, "fusion": fusion}
        self._arguments["drop_path"] = drop_path
        self.siamese = config.is_siamese(fusion)
        channels = len(config.bands) if self.siamese else config.channels
        self.encoder = _Encoder(encoder, pretrained_backbone, channels, frozen_stages, drop_path)
        widths = [each * (2 if self.siamese else 1) for each in self.encoder.widths]
        self.head = _OutlineHead(widths, config.outputs, width)

    def forward(self, inputs: Tensor) -> Tensor:
        padded = pad_to_multiple(inputs, self.stride)
        if self.siamese:
            features = [dates_to_channels(both) for both in self.encoder(dates_to_batch(padded))]
        else:
            features = self.encoder(padded)
        return crop_like(enlarge(self.head(features), 2, "bilinear"), inputs)
