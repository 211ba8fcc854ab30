"""Augmentation of whole batches, on the batch's device."""

from metadamagenet.augment.base import Transform
from metadamagenet.augment.color import (
    Blur,
    Brightness,
    Clahe,
    Color,
    Contrast,
    GaussianNoise,
    HSVShift,
    RGBShift,
    Saturation,
    Sharpen,
)
from metadamagenet.augment.compose import OneOf, Pipeline, Random
from metadamagenet.augment.geometric import (
    BestCrop,
    ElasticTransform,
    HFlip,
    PostShift,
    Resize,
    Rotate90,
    RotateAndScale,
    Shift,
    VFlip,
)
from metadamagenet.augment.morphology import Dilation

__all__ = [
    "BestCrop",
    "Blur",
    "Brightness",
    "Clahe",
    "Color",
    "Contrast",
    "Dilation",
    "ElasticTransform",
    "GaussianNoise",
    "HFlip",
    "HSVShift",
    "OneOf",
    "Pipeline",
    "PostShift",
    "RGBShift",
    "Random",
    "Resize",
    "Rotate90",
    "RotateAndScale",
    "Saturation",
    "Sharpen",
    "Shift",
    "Transform",
    "VFlip",
]
