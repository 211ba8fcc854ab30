"""One raster file: the only place where pixels are decoded and no-data is understood."""

import os
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from metadamagenet.errors import ImageryError
from metadamagenet.files import PathLike, describe_content
from metadamagenet.geo import collar
from metadamagenet.geo.boxes import Box
from metadamagenet.geo.gdal_lock import GDAL_LOCK
from metadamagenet.geo.grid import Array, Grid

MAX_WHOLE_PIXELS = 150_000_000
"""The most that is ever decoded in one piece: a training image, a mask, or one block of a file."""
MAX_SCENE_PIXELS = 100_000_000_000
RGB = ("red", "green", "blue")

_MOST_OPEN_FILES = 32
# By default GDAL hands over a truncated JPEG or PNG with its missing part left blank.
_STRICT = {"GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE", "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO"}


def _whole_pixels(values: Array) -> Array:
    """An (H, W) view with a pixel's bands as one item, which NumPy copies several times faster."""
    return values.view(f"V{values.shape[2] * values.itemsize}")[..., 0]


class Pixels(NamedTuple):
    values: Array
    """(H, W, bands), as uint8 or float32."""
    valid: Array
    """(H, W), False where there is no data."""

    def at(self, place: tuple[slice, slice]) -> "Pixels":
        return Pixels(self.values[place], self.valid[place])

    @staticmethod
    def blank(shape: tuple[int, int], bands: int, dtype: Any) -> "Pixels":
        return Pixels(np.zeros((*shape, bands), dtype), np.zeros(shape, bool))

    def filled(self, colour: Any) -> Array:
        """A copy of the values, with this value, or these bands' values, where there is no data."""
        values = self.values.copy()
        np.copyto(_whole_pixels(values), _whole_pixels(np.full_like(values[:1, :1], colour)), where=~self.valid)
        return values

    def fill_gaps(self, other: "Pixels") -> None:
        if not self.valid.any():
            self.values[...] = other.values
        elif (gaps := other.valid & ~self.valid).any():
            values = np.ascontiguousarray(other.values, self.values.dtype)
            np.copyto(_whole_pixels(self.values), _whole_pixels(values), where=gaps)
        self.valid[...] |= other.valid


def is_remote(path: PathLike) -> bool:
    return "://" in str(path) or str(path).startswith("/vsi")


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        with rasterio.Env(**_STRICT):
            yield
    except (RasterioError, CPLE_BaseError) as error:
        fault = None if is_remote(path) else describe_content(path)
        cause = error.__cause__ or error
        fault = fault or f"is truncated, damaged or not an image ({cause}). Copy or download it again."
        raise ImageryError(f"{path}: {fault}") from error


def open_dataset(path: PathLike, mode: str = "r", **profile: Any) -> Any:
    """`rasterio.open`, without its warning about plain images."""
    with GDAL_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path if is_remote(path) else Path(path), mode, **profile)


class OpenFiles:
    """Keeps the files last used open, since a closed one loses its decoded blocks."""

    def __init__(self) -> None:
        self._datasets: OrderedDict[str, Any] = OrderedDict()
        self._process = os.getpid()

    def __del__(self, lock: Any = GDAL_LOCK) -> None:  # bound here, since globals vanish at exit
        with lock:
            self._datasets.clear()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OpenFiles, ()

    @contextmanager
    def use(self, path: str) -> Iterator[Any]:
        if self._process != os.getpid():  # a forked worker must not share its parent's file offsets
            self._datasets, self._process = OrderedDict(), os.getpid()
        with GDAL_LOCK, _reading(path):
            self._datasets[path] = self._datasets.pop(path, None) or open_dataset(path)
            if len(self._datasets) > _MOST_OPEN_FILES:
                self._datasets.popitem(last=False)[1].close()
            yield self._datasets[path]


class RasterFile:
    """A file's header, and windows of its pixels. With `colours`, a palette reads as red, green and blue."""

    def __init__(self, path: PathLike, files: OpenFiles | None = None, colours: bool = True) -> None:
        self.path, self._files = str(path), files or OpenFiles()
        with self._files.use(self.path) as dataset:
            self.grid = Grid(dataset.crs or None, dataset.transform, dataset.height, dataset.width)
            self._check(dataset)
            self.stored_type, self.nodata = np.result_type(*dataset.dtypes), dataset.nodata
            self.is_lossy = dataset.driver == "JPEG" or dataset.profile.get("compress") in ("jpeg", "webp")
            self.is_striped = dataset.block_shapes[0][1] == dataset.width
            self.band_names = tuple(
                text.lower() if text and text.lower() in RGB and colour.name != "alpha" else colour.name
                for text, colour in zip(dataset.descriptions, dataset.colorinterp, strict=True)
            )
            self._has_mask = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]

            self._palette = None
            if self.band_names == ("palette",) and colours:
                self._palette = np.array(list(dataset.colormap(1).values()), np.uint8)
                self.band_names = RGB
        self.dtype = np.dtype(np.uint8 if self.stored_type == np.uint8 else np.float32)

    def _check(self, dataset: Any) -> None:
        if not dataset.count or "complex" in dataset.dtypes[0]:
            raise ImageryError(f"{self.path}: has no band of real values. Give an ordinary image.")
        block = dataset.block_shapes[0][0] * dataset.block_shapes[0][1]
        if dataset.height * dataset.width > MAX_SCENE_PIXELS or block > MAX_WHOLE_PIXELS:
            raise ImageryError(
                f"{self.path}: claims {dataset.width} x {dataset.height} pixels. The limits are "
                f"{MAX_SCENE_PIXELS:,} a scene and {MAX_WHOLE_PIXELS:,} a block. Cut it into tiles."
            )
        if dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs):
            raise ImageryError(f"{self.path}: is placed only by control points. Project it first, with gdalwarp.")
        if dataset.transform.is_degenerate:
            raise ImageryError(f"{self.path}: its pixels have no size. Mend its georeferencing.")

    def require_whole(self) -> None:
        if self.grid.height * self.grid.width > MAX_WHOLE_PIXELS:
            raise ImageryError(
                f"{self.path}: claims {self.grid.width} x {self.grid.height} pixels, and the limit for an image "
                f"that is read whole is {MAX_WHOLE_PIXELS:,}. Cut it into tiles."
            )

    def read_stored(self, box: Box, bands: Sequence[int]) -> Array:
        """(H, W, bands) in the file's own type. Bands count from 1."""
        with self._files.use(self.path) as dataset:
            window = Window(box.left, box.top, box.width, box.height)
            values = np.empty((*box.shape, len(bands)), self.stored_type)
            if len(set(dataset.dtypes)) == 1:
                dataset.read(list(bands), window=window, out=values.transpose(2, 0, 1))
            else:
                for index, band in enumerate(bands):
                    values[..., index] = dataset.read(band, window=window)
        return values

    def _declared(self, box: Box, bands: Sequence[int]) -> Pixels:
        if self._palette is not None:
            colours = self._palette.take(self.read_stored(box, [1])[..., 0], axis=0, mode="clip")
            return Pixels(np.ascontiguousarray(colours[..., [band - 1 for band in bands]]), colours[..., 3] > 0)
        values, valid = self.read_stored(box, bands), np.ones(box.shape, bool)
        if self.nodata is not None and not np.isnan(self.nodata):
            missing = [plane == self.nodata for plane in values.transpose(2, 0, 1)]
            # In a picture, one band at 0 or 255 is just a strong colour.
            valid &= ~(np.logical_and if self.nodata in (0, 255) else np.logical_or).reduce(missing)
        if values.dtype.kind == "f":
            valid &= np.isfinite(values).all(axis=2)
        if "alpha" in self.band_names and (alpha := self.band_names.index("alpha") + 1) not in bands:
            valid &= self.read_stored(box, [alpha])[..., 0] > 0
        if self._has_mask:
            with self._files.use(self.path) as dataset:
                valid &= dataset.read_masks(1, window=Window(box.left, box.top, box.width, box.height)) > 0
        if not valid.all():
            values[~valid] = 0
        return Pixels(values.astype(self.dtype, copy=False), valid)

    def read(self, box: Box, bands: Sequence[int], fill_levels: tuple[float, ...] = ()) -> Pixels:
        """A box inside the file. `fill_levels`, black then white, are looked for as undeclared no-data."""
        pixels = self._declared(box, bands)
        for level, square in zip(fill_levels, (collar.BLACK_SQUARE, collar.WHITE_SQUARE), strict=False):
            if collar.may_hold_fill(collar.flat_pixels(pixels.values, level), pixels.valid, square):
                around = box.grown(square + 8).clipped(self.grid.box)
                wider = pixels if around == box else self._declared(around, bands)
                fill = collar.find_fill(*wider, level, square, self.is_lossy)[box.within(around)]
                pixels = Pixels(pixels.values, pixels.valid & ~fill)
        return pixels
