"""What a run leaves in its folder, besides its checkpoint and models."""

import csv
import platform
import shutil
from collections.abc import Mapping, Sequence
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import Any

from metadamagenet import __version__
from metadamagenet.errors import OutputError, TrainingError
from metadamagenet.outputs import atomic_file, write_json, writing
from metadamagenet.runner.checkpoint import CHECKPOINT

COLUMNS = ("epoch", "step", "minutes", "lr", "train_loss", "train_score", "val_loss", "val_score")
Row = Mapping[str, float | None]

_ENTRIES = (
    *(CHECKPOINT, "best", "last", "tensorboard", "metrics.csv", "curves.png", "versions.json", "settings.json"),
    *("recipe.yaml", "scores.json", "samples.png", "confusion.png", "precision_recall.png"),
)
_LIBRARIES = ("torch", "timm", "kornia", "accelerate", "torchmetrics", "numpy", "rasterio")


def check_folder(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Whether there is a checkpoint to go on from. An earlier run's results are never replaced unasked."""
    if resume and overwrite:
        raise TrainingError("--resume and --overwrite exclude each other. Choose one.")
    if folder.is_file():
        raise OutputError(f"{folder}: is a file, and a run is a folder. Choose another place.")
    has_checkpoint = (folder / CHECKPOINT).is_file()
    has_results = has_checkpoint or any((folder / name).exists() for name in ("best", "last", "config.json"))
    foreign = [name for name in _ENTRIES if name != "recipe.yaml" and (folder / name).exists()]
    if foreign and not (has_results or overwrite or (folder / "versions.json").exists()):
        raise OutputError(f"{folder}: a run would replace its {foreign[0]}. Choose another place, or pass --overwrite.")
    if has_results and not overwrite and not (resume and has_checkpoint):
        raise OutputError(
            f"{folder}: holds a run already. Choose another place, or pass --resume to go on from its "
            "checkpoint, or --overwrite to replace it (in Python, resume=True or overwrite=True)."
        )
    return resume and has_checkpoint


def clear_folder(folder: Path) -> None:
    """Removes an earlier run, and leaves any other file."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path in (folder / name for name in _ENTRIES):
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)


def write_setup(folder: Path, settings: Mapping[str, Any]) -> None:
    versions = {"metadamagenet": __version__, "python": platform.python_version()}
    write_json(folder / "versions.json", versions | {name: metadata.version(name) for name in _LIBRARIES})
    write_json(folder / "settings.json", settings)


def write_history(folder: Path, history: Sequence[Row], draw: bool) -> None:
    """Rewrites the table and TensorBoard's events, and the curves if asked."""
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    with atomic_file(folder / "metrics.csv") as partial, partial.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        writer.writerows(history)
    # One file, since TensorBoard reads several from the same second out of order.
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    with writing(folder), SummaryWriter(folder / "tensorboard", purge_step=0) as board:
        for row, name in product(history, COLUMNS[3:]):
            if row.get(name) is not None:
                board.add_scalar(name.replace("_", "/"), row[name], row["step"])
    if draw:
        with atomic_file(folder / "curves.png") as partial:
            _curves(history).savefig(partial, dpi=80)


def _curves(history: Sequence[Row]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((11, 3))
    figure.subplots_adjust(0.06, 0.16, 0.99, 0.9, wspace=0.25)
    for axes, measure in zip(figure.subplots(1, 3), ("loss", "score", "lr"), strict=True):
        for name in (name for name in COLUMNS if name.endswith(measure)):
            if points := [(row["step"], row[name]) for row in history if row.get(name) is not None]:
                axes.plot(*zip(*points, strict=True), marker=".", label=name)
        axes.set(xlabel="step", title=measure)
        if axes.lines:
            axes.legend()
    return figure
