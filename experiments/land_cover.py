"""From band files and sparse labels to a land-cover map with the labels' own class ids."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import metadamagenet as mdn
from metadamagenet.report import format_scores


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+")
    parser.add_argument("--labels", required=True, help="a raster, or points or polygons")
    parser.add_argument("--out", type=Path, default=Path("runs/land-cover"))
    parser.add_argument("--minutes", type=float, default=1)
    options = parser.parse_args(arguments)
    print(mdn.sample(options.images, options.labels, options.out / "patches", size=5, per_class=500))
    # Patches that are set aside overlap their neighbours, so this score flatters. Label a second area to test.
    run = mdn.train("landcover", options.out / "patches", options.out / "run", minutes=options.minutes)
    print(format_scores(run.scores))
    print(mdn.predict(options.images, run.model, options.out / "map.tif"))


if __name__ == "__main__":
    main()
