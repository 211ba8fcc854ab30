"""A user's imagery, one scene a date, opened as a model needs it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import rasterio

from metadamagenet.files import PathLike
from metadamagenet.geo.overlap import plan_grids
from metadamagenet.geo.radiometry import Imagery
from metadamagenet.geo.scene import Scene, Source
from metadamagenet.models import ModelConfig

_CACHED_ROWS = 2600


class Dates:
    """`sources` has each date's files and bands. `resolution` is the user's word on imagery with no CRS."""

    def __init__(
        self,
        sources: Sequence[tuple[Source, Sequence[int] | None]],
        config: ModelConfig,
        bounds: Sequence[float] | None = None,
        resolution: float | None = None,
        regions: PathLike | None = None,
    ) -> None:
        self.scenes = [Scene(source, bands, config.bands) for source, bands in sources]
        with self.bounded_cache():
            self.imagery = [Imagery(scene, config.value_range, config.radiometry, regions) for scene in self.scenes]
        self.grids = plan_grids(self.scenes, config.resolution, bounds, resolution)
        self.files = [*(file.path for scene in self.scenes for file in scene.files), *([regions] if regions else [])]

    def describe(self) -> list[Any]:
        """How the files are read."""
        return [self.grids, *(date.describe() for date in self.imagery)]

    def bounded_cache(self) -> AbstractContextManager[Any]:
        """GDAL's cache would grow to a share of all memory. Only files stored in strips need whole rows kept."""
        row_bytes = sum(
            file.grid.width * len(file.band_names) * file.stored_type.itemsize
            for scene in self.scenes
            for file in scene.files[:4]
            if file.is_striped
        )
        return rasterio.Env(GDAL_CACHEMAX=min(2**26 + _CACHED_ROWS * row_bytes, 2**30))
