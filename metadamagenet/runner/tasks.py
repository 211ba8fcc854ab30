"""What differs among the tasks: a dataset and a score."""

from typing import Any

from torchmetrics import Metric

from metadamagenet.dataset import ChangeDataset, ClassificationDataset, LocalizationDataset, PatchDataset, RoadsDataset
from metadamagenet.dataset.base import TileDataset
from metadamagenet.dataset.discovery import DataSource
from metadamagenet.metrics import BinaryScore, Kappa, XView2Score
from metadamagenet.models import ModelConfig

DATASETS: dict[str, type[TileDataset]] = {
    "damage": ClassificationDataset,
    "localization": LocalizationDataset,
    "change": ChangeDataset,
    "roads": RoadsDataset,
    "landcover": PatchDataset,
}


def dataset_for(config: ModelConfig, source: DataSource, training: bool = False, **options: Any) -> TileDataset:
    """Labelled data, scaled and numbered as this model takes it."""
    if config.task == "landcover":
        options["class_ids"] = config.class_ids
    elif config.task == "localization" and not training:
        options["post_version_prob"] = 0
    elif config.task == "damage" and not training:
        options["unclassified"] = "background"
    return DATASETS[config.task](
        source, value_range=config.value_range, radiometry=config.radiometry, as_bytes=True, **options
    )


def default_score(config: ModelConfig) -> Metric:
    if config.task == "damage":
        return XView2Score()
    return Kappa(len(config.classes)) if config.task == "landcover" else BinaryScore(threshold=None)
