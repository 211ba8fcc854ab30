"""Train an early-fusion and a Siamese change model, and compare ways of fusing their masks."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import metadamagenet as mdn


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds train/ and val/, each with A/, B/ and label/")
    parser.add_argument("--out", type=Path, default=Path("runs/change-detection"))
    parser.add_argument("--minutes", type=float, default=5)
    options = parser.parse_args(arguments)
    train, val, models = options.data / "train", options.data / "val", []
    for fusion, recall_weight in (("early", 0.7), ("siamese", 1.0)):
        changes = {"model.fusion": fusion, "loss.1.w": recall_weight}
        run = mdn.train("change", train, options.out / fusion, val=val, minutes=options.minutes, changes=changes)
        print(f"{fusion}: F1 {run.scores['f1']:.3f}")
        models.append(run.model)
    for rule in ("and", "or", "mean"):
        scores = mdn.evaluate(val, models, fuse=rule, save=options.out / rule)
        print(f"{rule}: F1 {scores['f1']:.3f}, precision {scores['precision']:.3f}, recall {scores['recall']:.3f}")


if __name__ == "__main__":
    main()
