"""A run's settings as plain values, so that a resume can refuse what has changed."""

import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch.optim import Optimizer
from torch.utils.data import ConcatDataset, Subset

from metadamagenet.dataset.tiles import Tile
from metadamagenet.errors import TrainingError, warn

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


def _tiles(source: Any) -> list[Tile]:
    """The tiles under a loader, crops or a dataset, as far as they are this package's."""
    if isinstance(source, Subset):
        tiles = _tiles(source.dataset)
        return [tiles[index] for index in source.indices] if len(tiles) == len(source.dataset) else tiles  # type: ignore[arg-type]
    if isinstance(source, ConcatDataset) or hasattr(source, "datasets"):
        return [tile for dataset in source.datasets for tile in _tiles(dataset)]
    if hasattr(source, "tiles"):
        return list(source.tiles.items)
    return _tiles(source.dataset) if hasattr(source, "dataset") else []


def describe_loader(loader: Any) -> dict[str, Any]:
    names = "\n".join(tile.name for tile in _tiles(loader))
    return {
        "batches": len(loader),
        "batch_size": getattr(loader, "batch_size", None),
        "workers": getattr(loader, "num_workers", 0),
        "samples": hashlib.sha256(names.encode(errors="replace")).hexdigest()[:12],
    }


def describe_optimizer(optimizer: Optimizer) -> dict[str, Any]:
    """The options that change its steps. Those at torch's idle defaults are left out: torch adds more."""
    groups = {
        f"group {number}": {
            key: repr(value) for key, value in group.items() if value and key not in ("params", "fused", "foreach")
        }
        for number, group in enumerate(optimizer.param_groups)
    }
    return {"name": type(optimizer).__name__} | groups


def _differences(before: Any, now: Any, key: str) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        # A key that the checkpoint lacks came with a later release, unless it is an optimizer's.
        for name in dict.fromkeys([*before, *(now if key.startswith("optimizer") else ())]):
            yield from _differences(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif _ADDRESS.sub("", json.dumps(before)) != _ADDRESS.sub("", json.dumps(now)):
        brief = len(str(before)) + len(str(now)) < 120
        yield f"{key} was {before} and is now {now}" if brief else f"{key} differs"


def require_same(before: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    if changes := list(_differences(before, now, "")):
        raise TrainingError(
            f"{folder}: cannot be resumed with other settings: {'; '.join(changes[:4])}. "
            "Undo the change, or start a new run from this one's weights."
        )


def warn_of_shared_samples(training: Any, validation: Any) -> None:
    def identity(tile: Tile) -> tuple[str, str]:
        # Plain numbers and the like name different images in different folders.
        return tile.name, "" if tile.group else str(Path(tile.origin).resolve())

    ours, theirs = _tiles(training), _tiles(validation)
    names = {tile.name for tile in theirs}
    twins: dict[str, list[Tile]] = {}
    for tile in ours:
        if tile.name in names:
            twins.setdefault(tile.name, []).append(tile)
    shared = [
        tile.name
        for tile in theirs
        if any(identity(tile) == identity(twin) or _same_pixels(tile, twin) for twin in twins.get(tile.name, ()))
    ]
    if shared:
        more = f" and {len(shared) - 5} more" if len(shared) > 5 else ""
        warn(f"Both training and validation have {', '.join(shared[:5])}{more}. The validation score will be too high.")


def _same_pixels(first: Tile, second: Tile) -> bool:
    images = [
        [layer.tobytes() for key, layer in tile.load().items() if key.startswith("img")] for tile in (first, second)
    ]
    return images[0] == images[1]
