"""The `assess` command on a mosaic of real tiles, and `--help`."""

import json
import resource
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

from affine import Affine

from benchmarks.measuring import Timing, count_gflop
from metadamagenet import load_model
from metadamagenet.dataset import discover_directory
from metadamagenet.dataset.synthetic import CRS, TRANSFORM
from metadamagenet.geo.raster import open_dataset
from metadamagenet.geo.scene import read_image

TILE = 1024
COMMAND = (sys.executable, "-m", "metadamagenet")


def prepare(data: Path, work: Path, tiles: int) -> None:
    """xBD pairs side by side, as two folders of `tiles` x `tiles` deflated GeoTIFFs."""
    records = discover_directory(data / "xbd")
    for number, (row, column) in enumerate(product(range(tiles), repeat=2)):
        record = records[number * 67 % len(records)]
        for date, source in (("pre", record.pre_image), ("post", record.post_image)):
            (folder := work / f"scene-{tiles}" / date).mkdir(parents=True, exist_ok=True)
            if not (path := folder / f"{row}-{column}.tif").exists():
                placed = {"crs": CRS, "transform": TRANSFORM @ Affine.translation(column * TILE, row * TILE)}
                layout = {
                    "height": TILE,
                    "width": TILE,
                    "count": 3,
                    "dtype": "uint8",
                    "tiled": True,
                    "compress": "deflate",
                }
                with open_dataset(path, "w", driver="GTiff", **placed, **layout) as raster:
                    raster.write(read_image(source).values.transpose(2, 0, 1))


def assess(work: Path, tiles: int) -> Timing:
    """From the command's start to its end, imports included. Margins do not count as arithmetic."""
    scene, start = work / f"scene-{tiles}", time.perf_counter()
    arguments = ("assess", scene / "pre", scene / "post", "--out", scene / "out", "--overwrite", "--json")
    summary = json.loads(subprocess.run([*COMMAND, *arguments], check=True, stdout=subprocess.PIPE).stdout)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return Timing(seconds, count_gflop(load_model(), 6, (tiles * TILE) ** 2), summary["model"]["backend"], peak / 2**20)


def help_text() -> tuple[float, bool]:
    """Its seconds, and whether it imports torch."""
    start = time.perf_counter()
    imports = subprocess.run(
        [COMMAND[0], "-X", "importtime", *COMMAND[1:], "--help"], check=True, capture_output=True
    ).stderr
    return time.perf_counter() - start, b"torch" in imports
