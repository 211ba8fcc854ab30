"""Options and printing that several commands share."""

import json
import os
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from metadamagenet.errors import ArgumentError

_MODEL = "A model's folder, a run's folder or a bundled model's name."

Model = Annotated[str | None, typer.Option("--model", help=_MODEL, show_default="the bundled damage model")]
Models = Annotated[list[str] | None, typer.Option("--model", help=f"{_MODEL} Repeat it for an ensemble.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a finished result.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Tta = Annotated[str | None, typer.Option(help="Test-time augmentation: flips, rotations or eight.")]
Bands = Annotated[str | None, typer.Option(help="The bands to use, counted from 1, such as 3,2,1.")]


def parse_bands(bands: str | None) -> tuple[int, ...] | None:
    try:
        return None if bands is None else tuple(int(band) for band in bands.split(","))
    except ValueError:
        raise ArgumentError(f"--bands {bands}: give band numbers between commas, such as 3,2,1.") from None


def show(values: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Prints a command's result, once however many processes ran it."""
    if os.environ.get("RANK", "0") == "0":
        print(json.dumps(values, indent=2) if as_json else text)
