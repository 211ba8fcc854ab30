"""Writing shapes with attributes as GeoPackage, GeoJSON and CSV."""

import csv
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely
from rasterio.crs import CRS

from metadamagenet.errors import OutputError
from metadamagenet.geo.grid import WGS84, Array, is_on_earth, reproject_points

Columns = Mapping[str, Array]
"""Arrays of one length, masked where a value is empty."""

_CHUNK = 4096
_DEGREE_DIGITS = 7


def to_degrees(shapes: Array, crs: CRS | None) -> Array:
    """In WGS 84, to a centimetre. Without a CRS the coordinates stay as they are."""
    move = partial(reproject_points, source=crs if is_on_earth(crs) else None, target=WGS84)
    return shapely.transform(shapes, lambda points: move(points).round(_DEGREE_DIGITS))


def write_geopackage(path: Path, layer: str, shapes: Array, crs: CRS | None, columns: Columns) -> None:
    kinds = set(shapely.get_type_id(shapes).tolist()) - {-1}
    kind = "Polygon" if kinds <= {3} else "MultiPolygon" if kinds <= {3, 6} else "Unknown"
    path.unlink(missing_ok=True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.raw.write(
                str(path),
                shapely.to_wkb(shapes),
                [np.ma.getdata(values) for values in columns.values()],
                list(columns),
                [np.ma.getmaskarray(values) for values in columns.values()],
                layer=layer,
                driver="GPKG",
                geometry_type=kind,
                crs=crs.to_wkt() if crs else None,
                promote_to_multi=kind == "MultiPolygon",
                dataset_options={"VERSION": "1.3"},  # older GIS programs warn of later versions
            )
    except RuntimeError as error:
        raise OutputError(f"{path}: cannot be written ({error}). Check the free space.") from error


def _rows(columns: Columns) -> Iterator[tuple[Any, ...]]:
    for start in range(0, len(next(iter(columns.values()))), _CHUNK):
        for row in zip(*(values[start : start + _CHUNK].tolist() for values in columns.values()), strict=True):
            yield tuple(None if isinstance(value, float) and not math.isfinite(value) else value for value in row)


def write_geojson(path: Path, shapes: Array, crs: CRS | None, columns: Columns) -> None:
    """In WGS 84. Shapes with no CRS keep their coordinates, under `"crs": null`."""
    chunks = (to_degrees(shapes[start : start + _CHUNK], crs) for start in range(0, len(shapes), _CHUNK))
    geometries = (text for chunk in chunks for text in shapely.to_geojson(shapely.orient_polygons(chunk)))
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection",' + ("" if is_on_earth(crs) else '"crs":null,') + '"features":[')
        for number, (geometry, row) in enumerate(zip(geometries, _rows(columns), strict=True)):
            properties = json.dumps(dict(zip(columns, row, strict=True)), ensure_ascii=False, default=str)
            file.write(",\n" if number else "\n")
            file.write(f'{{"type":"Feature","properties":{properties},"geometry":{geometry or "null"}}}')
        file.write("\n]}\n")


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if is_formula else value


def write_csv(path: Path, columns: Columns) -> None:
    # Excel needs a byte-order mark to read UTF-8, and scripts trip over it, so only such files get one.
    texts = [columns, *(values.tolist() for values in columns.values() if values.dtype == object)]
    is_ascii = all(str(text).isascii() for group in texts for text in group)
    with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        writer.writerows(map(_inert, row) for row in _rows(columns))
