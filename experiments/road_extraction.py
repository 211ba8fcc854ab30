"""Train a classic U-Net with dropout on patches that hold road, and draw its errors."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import metadamagenet as mdn
from metadamagenet.report import format_scores

CHANGES = {"model": {"name": "classic-unet", "width": 16, "depth": 3, "dropout": 0.1}, "data.min_foreground": 0.05}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds train/ and val/, each with images/ and masks/")
    parser.add_argument("--out", type=Path, default=Path("runs/road-extraction"))
    parser.add_argument("--minutes", type=float, default=5)
    options = parser.parse_args(arguments)
    val = options.data / "val"
    run = mdn.train("roads", options.data / "train", options.out, val=val, minutes=options.minutes, changes=CHANGES)
    print(format_scores(mdn.evaluate(val, run.model, tta="flips", save=options.out / "validation")))


if __name__ == "__main__":
    main()
