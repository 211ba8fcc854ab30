"""Score a damage model with every post image moved down and to the right, and the labels left in place."""

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

import metadamagenet as mdn
from metadamagenet.dataset import discover_directory


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="an xBD split")
    parser.add_argument("--model")
    parser.add_argument("--pixels", type=int, default=12, help="along each axis")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        records = []
        for record in discover_directory(options.data):
            image, path = np.array(Image.open(record.post_image)), Path(folder) / f"{record.name}.tif"
            moved = np.pad(image, [(options.pixels, 0), (options.pixels, 0), (0, 0)], "reflect")
            Image.fromarray(moved[: image.shape[0], : image.shape[1]]).save(path)
            records.append(replace(record, post_image=path))
        score = mdn.evaluate(records, options.model)["score"]
    print(f"score {score:.3f} with the post images moved by {options.pixels} pixels")


if __name__ == "__main__":
    main()
