"""The thesis's two models, each a U-Net under a 1 x 1 convolution."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

from torch import Tensor, nn

from metadamagenet.errors import ModelError
from metadamagenet.models.base import BaseModel, register
from metadamagenet.models.config import DAMAGE, LOCALIZATION, ModelConfig
from metadamagenet.models.encoders import Pretrained
from metadamagenet.models.layers import dates_to_batch, dates_to_channels
from metadamagenet.models.unet import UNETS, Unet, UnetDesign

__all__ = ["Classifier", "Localizer"]

U = TypeVar("U", bound=Unet)


@cache
def _specialised(model_class: Any, unet_class: Any) -> type:
    return type(f"{model_class.__name__}[{unet_class.__name__}]", (model_class,), {"unet_class": unet_class})


class UnetModel(BaseModel, Generic[U]):
    """`Model[SomeUnet]` is a class whose instances make that U-Net, unless they are given one."""

    unet_class: ClassVar[Any] = None
    default_config: ClassVar[ModelConfig]
    passes: ClassVar[int]
    """How many images go through the U-Net, one after the other."""

    def __class_getitem__(cls, unet_class: Any) -> Any:
        return _specialised(cast(Any, cls), unet_class) if isinstance(unet_class, type) else cls

    def __init__(self, unet: U | None = None, config: ModelConfig | None = None) -> None:
        super().__init__(config or self.default_config)
        if unet is None and self.unet_class is None:
            raise ModelError(f"{self.name} has no U-Net. Pass one, or name it: {self.name}[EfficientUnetB0].")
        self.unet: U = self.unet_class() if unet is None else unet
        self.head = nn.Conv2d(self.passes * self.unet.out_channels, self.config.outputs, 1)

    def arguments(self) -> dict[str, Any]:
        return {"unet": asdict(self.unet.design)} if isinstance(self.unet, Unet) else {}

    @classmethod
    def build(
        cls,
        config: ModelConfig,
        unet: str | Mapping[str, Any] | None = None,
        pretrained_backbone: Pretrained = False,
        **others: Any,
    ) -> Self:
        """`unet` is one of the nine names, a timm encoder's name, or the fields of a `UnetDesign`."""
        if others:
            raise TypeError(f"unexpected arguments {sorted(others)}; it takes unet and pretrained_backbone")
        network: Any = None
        if unet is not None:
            if isinstance(unet, str):
                design = UNETS[unet].default_design if unet in UNETS else UnetDesign(unet)
            else:
                design = UnetDesign(**unet)
            named = next((each for each in UNETS.values() if each.default_design == design), Unet)
            network = named(pretrained_backbone, design, config.channels // cls.passes)
        return cls(network, config)


@register("localizer")
class Localizer(UnetModel[U]):
    """Finds buildings: `class Mine(Localizer[EfficientUnetB0]): pass`. Other tasks' images enter stacked."""

    default_config, passes = LOCALIZATION, 1

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.unet(inputs))


@register("classifier")
class Classifier(UnetModel[U]):
    """Grades damage, or finds change, from one U-Net's features of both dates."""

    default_config, passes = DAMAGE, 2

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(dates_to_channels(self.unet(dates_to_batch(inputs))))
