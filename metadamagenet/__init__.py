"""Building damage assessment and change detection on satellite imagery.

Each command is one of the functions here. They are imported on first use, so that `--help` needs no torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from metadamagenet.dataset.sampling import sample
    from metadamagenet.dataset.upkeep import check, pack, write_masks
    from metadamagenet.inference.challenge import score
    from metadamagenet.inference.evaluation import evaluate
    from metadamagenet.inference.export import export
    from metadamagenet.inference.prediction import predict
    from metadamagenet.models.ensemble import load_model
    from metadamagenet.recipes.training import train
    from metadamagenet.workflows.adapt import adapt
    from metadamagenet.workflows.assess import assess
    from metadamagenet.workflows.demo import demo

__version__ = "0.1.0"
__all__ = [
    "adapt",
    "assess",
    "check",
    "demo",
    "evaluate",
    "export",
    "load_model",
    "pack",
    "predict",
    "sample",
    "score",
    "train",
    "write_masks",
]

_HOMES = {
    "adapt": "workflows.adapt",
    "assess": "workflows.assess",
    "check": "dataset.upkeep",
    "demo": "workflows.demo",
    "evaluate": "inference.evaluation",
    "export": "inference.export",
    "load_model": "models.ensemble",
    "pack": "dataset.upkeep",
    "predict": "inference.prediction",
    "sample": "dataset.sampling",
    "score": "inference.challenge",
    "train": "recipes.training",
    "write_masks": "dataset.upkeep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
